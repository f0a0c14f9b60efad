"""The losses on class vectors that the caller has computed. ``functional`` makes them public."""

import math

import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.candidates import Candidates
from .._core.checks import class_ids, require
from .._core.groups import slots_of
from .._core.scorer import as_scorer
from .._sampling.given import as_sample
from .._sampling.sample import Sample
from .objective import Objective, loss


def two_tower_cross_entropy(
    input: Tensor,
    target_vectors: Tensor,
    target: Tensor,
    candidate_vectors: Tensor,
    candidates: Candidates,
    *,
    gradient_samples: int | None = None,
    estimator: str = "logq",
    remove_accidental_hits: bool | None = None,
    temperature: float = 1.0,
    normalize: bool = False,
    softcap: float | None = None,
    ignore_index: int | None = None,
    reduction: str = "mean",
) -> Tensor:
    """The sampled loss when a second tower computes the classes' vectors.

    Ids only tell which items are the same, and may be any integers. The first candidate with an id
    stands for all that share it. The options that are not listed are ``SampledSoftmax``'s.

    Args:
        input: the rows' vectors, (N, d).
        target_vectors: those of their targets, (N, d).
        target: the targets' ids, (N,).
        candidate_vectors: (m, d), one for each of ``candidates.ids``.
        candidates: the negatives' ids (m,), and how often each was expected in the sample.
        ignore_index: targets and candidates with this id are padding.

    Returns:
        The loss: a scalar, or (N,) with ``reduction="none"``.

    Example:
        >>> users, items, others = torch.zeros(1, 2), torch.zeros(1, 2), torch.zeros(2, 2)
        >>> given = Candidates(torch.tensor([7, 9]), torch.tensor([0.4, 0.8]), torch.tensor([0.2]))
        >>> two_tower_cross_entropy(users, items, torch.tensor([5]), others, given).exp()
        tensor(1.7500)
    """
    if input.dim() != 2 or target_vectors.shape != input.shape or target.shape != input.shape[:1]:
        raise ValueError(
            "input, target_vectors and target must have shapes (N, d), (N, d) and (N,), got"
            f" {tuple(input.shape)}, {tuple(target_vectors.shape)} and {tuple(target.shape)}"
        )
    ids = class_ids("candidates.ids", candidates.ids)
    if ids.dim() != 1 or candidate_vectors.shape != (len(ids), input.shape[1]):
        raise ValueError(
            "candidates.ids and candidate_vectors must have shapes (m,) and (m, d), got"
            f" {tuple(ids.shape)} and {tuple(candidate_vectors.shape)}"
        )
    target = class_ids("target", target).unsqueeze(1)
    batch = Batch(input, target, _real(target, ignore_index))
    if ignore_index is not None:  # the vectors of padding may hold anything
        used = _real(ids, ignore_index)
        candidates = candidates._replace(
            expected_counts=candidates.expected_counts.where(used, math.inf)
        )
        candidate_vectors = candidate_vectors.where(used[:, None], 0)
        target_vectors = target_vectors.where(batch.valid, 0)
    objective = Objective(
        estimator=estimator,
        remove_accidental_hits=remove_accidental_hits,
        reduction=reduction,
        gradient_samples=gradient_samples,
    )
    objective.check(1)
    # The vectors become a table, the candidates' in the order of their ids and then the targets'.
    drawn = as_sample(candidates, batch, None).shared
    m = len(candidate_vectors)
    table = torch.cat([candidate_vectors[ids.argsort(stable=True)], target_vectors])
    rows = torch.arange(len(table), device=table.device)
    return loss(
        batch._replace(target=rows[m:, None]),
        as_scorer(table, None, temperature, normalize, softcap),
        Sample(drawn._replace(ids=rows[None, :m])),
        objective,
        hits=slots_of(target.t(), drawn.ids).t(),
    )


def in_batch_cross_entropy(
    input: Tensor,
    target_vectors: Tensor,
    target: Tensor,
    target_probs: Tensor,
    *,
    gradient_samples: int | None = None,
    temperature: float = 1.0,
    normalize: bool = False,
    softcap: float | None = None,
    ignore_index: int | None = None,
    reduction: str = "mean",
) -> Tensor:
    """``two_tower_cross_entropy`` with the batch's other targets as each row's negatives.

    Other rows with the row's own id are masked. The options that are not listed are
    ``SampledSoftmax``'s.

    Args:
        input: the rows' vectors, (N, d).
        target_vectors: those of their targets, (N, d).
        target: the targets' ids, (N,).
        target_probs: each target's share of all training targets, (N,). It corrects for popular
            items being negatives more often.
        ignore_index: rows with this target are padding, and no one's negatives.

    Returns:
        The loss: a scalar, or (N,) with ``reduction="none"``.

    Example:
        >>> vectors, ids = torch.zeros(3, 2), torch.tensor([5, 5, 8])
        >>> probs = torch.tensor([0.2, 0.2, 0.1])
        >>> in_batch_cross_entropy(vectors, vectors, ids, probs, reduction="none").exp()
        tensor([3., 3., 2.])
    """
    if target_probs.shape != target.shape:
        shapes = f"{tuple(target.shape)}, got {tuple(target_probs.shape)}"
        raise ValueError(f"target_probs must have the shape of target, {shapes}")
    real = _real(class_ids("target", target), ignore_index)
    require(
        (target_probs > 0) | ~real, "target_probs must be positive: probabilities, not their logs"
    )
    expected = target_probs * real.sum()
    return two_tower_cross_entropy(
        input,
        target_vectors,
        target,
        target_vectors,
        Candidates(target, expected, expected),
        gradient_samples=gradient_samples,
        temperature=temperature,
        normalize=normalize,
        softcap=softcap,
        ignore_index=ignore_index,
        reduction=reduction,
    )


def _real(target: Tensor, ignore_index: int | None) -> Tensor:
    if ignore_index is None:
        return torch.ones_like(target, dtype=torch.bool)
    return target != (ignore_index + 2**63) % 2**64 - 2**63  # uint64 ids have become int64
