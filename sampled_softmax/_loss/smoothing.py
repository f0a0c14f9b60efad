"""Label smoothing: the loss against a uniform target."""

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._core.batch import Batch, real_rows
from .._core.dtypes import sum_dtype, without_autocast
from .._core.groups import in_groups, out_of_groups
from .._core.scorer import Scorer
from .._core.sparsity import rows_of
from .._kernels.records import LogSums, Problem
from .._kernels.row_logits import row_logits
from .._sampling.sample import Sample
from .estimators import (
    ESTIMATORS,
    Estimator,
    drawn_weights,
    log_hit_weights,
    log_normaliser,
    without_targets,
)

_SLICE = 4096  # classes whose capped logits are held at a time
_WIDENED = 4 * _SLICE  # rows of a half-precision table that are held in float32 at a time


def uniform_losses(
    sums: LogSums,
    problem: Problem,
    sample: Sample | None,
    estimator: Estimator,
    class_weight: Tensor | None,
    sparse: bool,
) -> Tensor:
    """Σ_c w_c (log Z − s_c) / V, estimated as Σ_{c∈S} w_c / e_c (log Ẑ − s_c) / V. (N, 1).

    S is the group's sample. S and V leave out the excluded classes, and the row's own.
    """
    batch = problem.batch
    scorer = problem.scorer
    log_z = _log_z(sums, batch, sample, estimator)
    hidden = scorer.unit(real_rows(batch))
    if sample is None:
        total_mass = _masses(scorer, class_weight).sum()
        total = total_mass * log_z - logit_sums(hidden, scorer, class_weight)[:, None]
    else:
        total = _over_sample(hidden, log_z, scorer, sample, class_weight, sparse)

    classes = scorer.weight.shape[0]
    if scorer.excluded is not None:
        classes -= scorer.excluded.shape[0]
    if problem.exclude is None:
        return total / classes
    of_lists, listed = _over_lists(problem, problem.exclude, sample, log_z, class_weight, sparse)
    return (total - of_lists) / (classes - listed).clamp(min=1)  # padding may have no class left


def logit_sums(hidden: Tensor, scorer: Scorer, class_weight: Tensor | None) -> Tensor:
    """Σ_c w_c · s_c over the classes not excluded, (N,). Without a cap it needs no product."""
    table = scorer.weight
    wide = sum_dtype(table.dtype)
    hidden = scorer.unit(hidden.to(wide))[None]
    masses = _masses(scorer, class_weight)
    bias = torch.zeros_like(masses) if scorer.bias is None else scorer.bias.to(wide)
    bias = bias.where(masses != 0, 0)

    def of_part(vectors: Tensor, bias: Tensor, masses: Tensor) -> Tensor:
        vectors = scorer.unit(vectors.to(wide))
        return _logit_sum(scorer, hidden, vectors[None], bias[None, None], masses[None, None])

    if table.dtype == wide:
        return of_part(table, bias, masses).flatten()
    parts = zip(table.split(_WIDENED), bias.split(_WIDENED), masses.split(_WIDENED), strict=True)
    return torch.stack([of_part(*part) for part in parts]).sum(0).flatten()


def _masses(scorer: Scorer, class_weight: Tensor | None) -> Tensor:
    """w_c, (V,), or 0 for an excluded class."""
    wide = sum_dtype(scorer.weight.dtype)
    if class_weight is None:
        masses = scorer.weight.new_ones(scorer.weight.shape[0], dtype=wide)
    else:
        masses = class_weight.to(wide)
    return masses if scorer.excluded is None else masses.index_fill(0, scorer.excluded, 0)


def _over_sample(
    hidden: Tensor,
    log_z: Tensor,
    scorer: Scorer,
    sample: Sample,
    class_weight: Tensor | None,
    sparse: bool,
) -> Tensor:
    """Σ_{c∈S} w_c / e_c (log Ẑ − s_c), (N, 1)."""
    shared = sample.shared
    dtype = log_z.dtype
    masses = shared.expected_counts.reciprocal()
    if class_weight is not None:
        masses = masses * class_weight[shared.ids]
    masses = masses.to(dtype).unsqueeze(1)
    vectors = scorer.unit(rows_of(scorer.weight, shared.ids, sparse).to(dtype))
    if scorer.bias is None:
        bias = torch.zeros_like(masses)
    else:
        bias = rows_of(scorer.bias, shared.ids, sparse).to(dtype).unsqueeze(1)

    groups = shared.ids.shape[0]
    of_logits = _logit_sum(
        scorer, in_groups(hidden.to(dtype), groups, shared.order), vectors, bias, masses
    )
    of_log_z = masses.sum(2, keepdim=True) * in_groups(log_z, groups, shared.order)
    return out_of_groups(of_log_z - of_logits, log_z.shape[0], shared.order)


def _over_lists(
    problem: Problem,
    exclude: Tensor,
    sample: Sample | None,
    log_z: Tensor,
    class_weight: Tensor | None,
    sparse: bool,
) -> tuple[Tensor, Tensor]:
    """The part of that sum which each row's ``exclude`` has, and its number of classes."""
    batch = problem.batch
    scorer = problem.scorer
    ids = without_targets(exclude, batch.target.where(batch.valid, -1)).sort().values
    is_new = ids.diff(prepend=torch.full_like(ids[:, :1], -1)) > 0
    is_counted = is_new & (ids >= 0)
    if scorer.excluded is not None:
        is_counted = is_counted & ~scorer.excludes(ids)

    masses = is_counted * (1 if sample is None else drawn_weights(sample, ids))
    in_step_anyway = 0 if sample is None else sample.shared.ids[0, 0]
    ids = ids.where(masses > 0, in_step_anyway)  # so that a sparse gradient gets no further row
    if class_weight is not None:
        masses = masses * class_weight[ids]

    hidden = scorer.unit(real_rows(batch).to(log_z.dtype))
    logits = row_logits(scorer, hidden, ids, sparse, None if sample is None else sample.shared)
    losses = masses.to(log_z.dtype) * (log_z - logits)
    return losses.sum(1, keepdim=True), is_counted.sum(1, keepdim=True)


def _logit_sum(
    scorer: Scorer, hidden: Tensor, vectors: Tensor, bias: Tensor, masses: Tensor
) -> Tensor:
    """Σ_c mass_c · s_c, (G, n, 1). ``bias`` and ``masses`` are (G, 1, m)."""
    if scorer.softcap is None:  # logits are linear, so the mean class stands for all
        with without_autocast(masses):
            products = (hidden * (masses @ vectors)).sum(2, keepdim=True)
        return scorer.capped(products + (masses * bias).sum(2, keepdim=True))

    def of_slice(vectors: Tensor, bias: Tensor, masses: Tensor) -> Tensor:
        with without_autocast(masses):
            return scorer.capped(torch.baddbmm(bias, hidden, vectors.mT)) @ masses.mT

    slices = zip(
        vectors.split(_SLICE, 1), bias.split(_SLICE, 2), masses.split(_SLICE, 2), strict=True
    )
    return torch.stack([checkpoint(of_slice, *each, use_reentrant=False) for each in slices]).sum(0)


def _log_z(sums: LogSums, batch: Batch, sample: Sample | None, estimator: Estimator) -> Tensor:
    """Here "logq" takes Ẑ over S alone, as "importance" does. That keeps the smoothed full
    softmax's optimum: exactly for a Bernoulli sample, and for the others the more nearly the larger
    m is.
    """
    if sample is None or not estimator.corrects_target:
        return log_normaliser(sums, batch, estimator)
    if sample.rows is not None and not estimator.keeps_row_hits:
        raise ValueError("with Indexed, label_smoothing cannot have remove_accidental_hits=True")
    assert sample.shared.target_expected_counts is not None
    dtype = sums.target_logits.dtype
    uncorrected = sums.target_logits + sample.shared.target_expected_counts.log().to(dtype)
    log_sum = sums.log_sum
    if not estimator.keeps_hits:  # put them back
        of_hits = uncorrected + log_hit_weights(sample, batch).to(dtype)
        log_sum = log_normaliser(LogSums(log_sum, of_hits), batch, estimator)
    return log_normaliser(LogSums(log_sum, uncorrected), batch, ESTIMATORS["importance"])
