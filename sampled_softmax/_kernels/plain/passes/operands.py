"""The rows of the table that a step needs. The candidates and the targets share each operator."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...._core.dtypes import sum_dtype
from ...records import LOWEST, Problem
from ...tiled.passes import Columns, Operands
from ...tiled.scores import score_by_row


def gather(p: Problem) -> Operands:
    scorer, wide, (groups, _, m) = p.scorer, sum_dtype(p.dtype), p.sizes()
    shape, d, drawn = p.batch.target.shape, scorer.weight.shape[1], groups * m if p.sample else 0
    ids, hidden = _gathered_ids(p), scorer.unit(p.real_hidden().to(wide))
    vectors = F.embedding(ids, scorer.weight)
    vectors = scorer.unit(vectors.to(wide)) if scorer.normalize else vectors
    offsets, corrections = _offsets(p, ids)

    target_vectors = vectors[drawn:].view(*shape, d).to(wide)
    of_targets = None if offsets is None else offsets[drawn:].view(shape)
    logits, derivatives = score_by_row(scorer, hidden, target_vectors, of_targets)
    if corrections is not None and len(corrections) > drawn:
        logits = logits + corrections[drawn:].view(shape)
    sample = None
    if p.sample is not None:
        offsets, corrections = (
            x if x is None else x[:drawn].view(groups, m).clamp_(min=LOWEST)
            for x in (offsets, corrections)
        )
        sample = Columns(vectors[:drawn].view(groups, m, d).to(p.dtype), offsets, corrections)
    return Operands(hidden.to(p.dtype), sample, ids, target_vectors, logits, derivatives)


def _gathered_ids(p: Problem) -> Tensor:
    targets, valid = p.batch.target.flatten(), p.batch.valid.flatten()
    if p.sample is None:
        turns = torch.arange(len(targets), device=targets.device)
        return targets.where(valid, turns % len(p.scorer.weight))
    drawn = spare = p.sample.shared.ids.flatten()
    if len(drawn) < len(targets):
        spare = drawn.repeat(len(targets) // len(drawn) + 1)
    return torch.cat([drawn, targets.where(valid, spare[: len(targets)])])


def _offsets(p: Problem, ids: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """As in ``Columns``. The corrections stop short if the targets have none."""
    scorer, wide, offsets = p.scorer, sum_dtype(p.dtype), None
    if scorer.bias is not None:
        offsets = scorer.bias.index_select(0, ids).to(wide)
        offsets = offsets if scorer.temperature == 1 else offsets.div_(scorer.temperature)
    if p.sample is None:
        return offsets, None
    counts = p.sample.shared.expected_counts.flatten()
    if (of_targets := p.sample.shared.target_expected_counts) is not None:
        counts = torch.cat([counts, of_targets.flatten()])
    if scorer.softcap is not None:
        return offsets, -counts.log().to(wide)
    offsets = ids.new_zeros(len(ids), dtype=wide) if offsets is None else offsets
    offsets[: len(counts)].sub_(counts.log())
    return offsets, None
