"""The rows of the table that a step needs. The candidates and the targets share each operator."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...._core.dtypes import sum_dtype
from ...records import LOWEST, Problem
from ...tiled.logits import score_by_row
from ...tiled.passes import Columns, Operands


def gather(problem: Problem) -> Operands:
    scorer = problem.scorer
    wide = sum_dtype(problem.dtype)
    groups, _, slots = problem.sizes()
    drawn = 0 if problem.candidates is None else groups * slots
    width = scorer.weight.shape[1]
    target_shape = problem.batch.target.shape

    ids = _gathered_ids(problem)
    hidden = scorer.unit(problem.real_hidden().to(wide))
    vectors = F.embedding(ids, scorer.weight)
    if scorer.normalize:
        vectors = scorer.unit(vectors.to(wide))
    offsets, corrections = _offsets_and_corrections(problem, ids)

    target_vectors = vectors[drawn:].view(*target_shape, width).to(wide)
    target_offsets = None if offsets is None else offsets[drawn:].view(target_shape)
    target_logits, cap_derivatives = score_by_row(scorer, hidden, target_vectors, target_offsets)
    if corrections is not None and len(corrections) > drawn:
        target_logits = target_logits + corrections[drawn:].view(target_shape)

    def of_candidates(values: Tensor | None) -> Tensor | None:
        return None if values is None else values[:drawn].view(groups, slots).clamp_(min=LOWEST)

    columns = None
    if problem.candidates is not None:
        columns = Columns(
            vectors=vectors[:drawn].view(groups, slots, width).to(problem.dtype),
            offsets=of_candidates(offsets),
            corrections=of_candidates(corrections),
        )
    return Operands(
        hidden=hidden.to(problem.dtype),
        columns=columns,
        gathered_ids=ids,
        target_vectors=target_vectors,
        target_logits=target_logits,
        cap_derivatives=cap_derivatives,
    )


def _gathered_ids(problem: Problem) -> Tensor:
    targets = problem.batch.target.flatten()
    valid = problem.batch.valid.flatten()
    if problem.candidates is None:
        turns = torch.arange(len(targets), device=targets.device)
        return targets.where(valid, turns % len(problem.scorer.weight))
    drawn = problem.candidates.ids.flatten()
    spare = drawn
    if len(drawn) < len(targets):
        spare = drawn.repeat(len(targets) // len(drawn) + 1)
    return torch.cat([drawn, targets.where(valid, spare[: len(targets)])])


def _offsets_and_corrections(problem: Problem, ids: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """As in ``Columns``. The corrections stop short if the targets have none."""
    scorer = problem.scorer
    candidates = problem.candidates
    wide = sum_dtype(problem.dtype)
    offsets = None
    if scorer.bias is not None:
        offsets = scorer.bias.index_select(0, ids).to(wide)
        if scorer.temperature != 1:
            offsets.div_(scorer.temperature)
    if candidates is None:
        return offsets, None

    counts = candidates.expected_counts.flatten()
    if candidates.target_expected_counts is not None:
        counts = torch.cat([counts, candidates.target_expected_counts.flatten()])
    if scorer.softcap is not None:
        return offsets, -counts.log().to(wide)
    if offsets is None:
        offsets = ids.new_zeros(len(ids), dtype=wide)
    offsets[: len(counts)].sub_(counts.log())
    return offsets, None
