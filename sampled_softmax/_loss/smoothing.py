"""Label smoothing: the loss against a uniform target."""

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._core.batch import Batch, real_rows
from .._core.dtypes import sum_dtype, without_autocast
from .._core.groups import in_groups, out_of_groups
from .._core.sample import Sample
from .._core.scorer import Scorer
from .._core.sparsity import rows_of
from .._kernels.records import Problem
from .estimators import (
    ESTIMATORS,
    Estimator,
    log_normaliser,
    log_times_drawn,
    times_drawn,
    without_targets,
)

_SLICE = 4096  # classes whose capped logits are held at a time


def against_uniform(
    log_sum: Tensor,
    target_logit: Tensor,
    p: Problem,
    rule: Estimator,
    weights: Tensor | None,
    sparse: bool,
) -> Tensor:
    """Σ_c w_c (log Z − s_c) / V, as Σ_{c∈S} w_c / e_c (log Ẑ − s_c) / V. (N, 1).

    S is the group's sample. S and V leave out the excluded classes, and the row's own.
    """
    batch, scorer, sample = p.batch, p.scorer, p.sample
    vectors, bias, excluded = scorer.weight, scorer.bias, scorer.excluded
    dtype, order = target_logit.dtype, None
    size = vectors.shape[0] - (0 if excluded is None else excluded.shape[0])
    if sample is None:
        masses, vectors = target_logit.new_ones(1, vectors.shape[0]), vectors.unsqueeze(0)
        masses = masses if excluded is None else masses.index_fill(1, excluded, 0)
        bias = None if bias is None else bias.unsqueeze(0)
    else:
        ids, order = sample.shared.ids, sample.shared.order
        masses = sample.shared.expected_counts.reciprocal()
        vectors = rows_of(vectors, ids, sparse)
        bias = None if bias is None else rows_of(bias, ids, sparse)
    if weights is not None:
        masses = masses * (weights if sample is None else weights[sample.shared.ids])
    masses = (masses / size).to(dtype).unsqueeze(1)

    of_rows = _log_z(log_sum, target_logit, batch, sample, rule)
    hidden, log_z = (
        in_groups(each, len(masses), order) for each in (scorer.unit(real_rows(batch)), of_rows)
    )
    bias = torch.zeros_like(masses) if bias is None else bias.to(dtype).unsqueeze(1)
    logit_sum = _logit_sum(scorer, hidden.to(dtype), scorer.unit(vectors.to(dtype)), bias, masses)
    losses = out_of_groups(masses.sum(2, keepdim=True) * log_z - logit_sum, len(of_rows), order)
    if p.left_out is None:
        return losses
    total, count = _of_left_out(p, p.left_out, of_rows, weights, sparse)
    return (losses * size - total) / (size - count).clamp(min=1)  # padding may have no class left


def _of_left_out(
    p: Problem, ids: Tensor, log_z: Tensor, weights: Tensor | None, sparse: bool
) -> tuple[Tensor, Tensor]:
    """Their part of the sum, and their number, (N, 1) each."""
    batch, scorer, sample = p.batch, p.scorer, p.sample
    ids = without_targets(ids, batch.target.where(batch.valid, -1)).sort().values
    counted = (ids.diff(prepend=torch.full_like(ids[:, :1], -1)) > 0) & (ids >= 0)
    counted = counted if scorer.excluded is None else counted & ~scorer.excludes(ids)
    masses = counted * (1 if sample is None else times_drawn(sample, ids))
    ids = ids.where(masses > 0, 0 if sample is None else sample.shared.ids[0, 0])  # no further row
    masses = (masses if weights is None else masses * weights[ids]).to(log_z.dtype)
    vectors = scorer.unit(rows_of(scorer.weight, ids, sparse))
    products = (vectors * scorer.unit(real_rows(batch))[:, None]).sum(2)
    logits = scorer.capped(
        products + (0 if scorer.bias is None else rows_of(scorer.bias, ids, sparse))
    )
    return (masses * (log_z - logits)).sum(1, True), counted.sum(1, True)


def logit_sums(hidden: Tensor, scorer: Scorer, weights: Tensor | None) -> Tensor:
    """Σ_c w_c · s_c over the classes not excluded, (N,). Without a cap it needs no product."""
    table, wide = scorer.weight, sum_dtype(scorer.weight.dtype)
    masses = table.new_ones(len(table), dtype=wide) if weights is None else weights.to(wide)
    masses = masses if scorer.excluded is None else masses.index_fill(0, scorer.excluded, 0)
    bias = torch.zeros_like(masses) if scorer.bias is None else scorer.bias.to(wide)
    hidden, columns = (
        scorer.unit(hidden.to(wide))[None],
        (table, bias.where(masses != 0, 0), masses),
    )
    # A table in half precision is widened a part at a time.
    parts = (
        [columns]
        if table.dtype == wide
        else zip(*(x.split(4 * _SLICE) for x in columns), strict=True)
    )
    sums = [
        _logit_sum(scorer, hidden, scorer.unit(w.to(wide))[None], b[None, None], m[None, None])
        for w, b, m in parts
    ]
    return torch.stack(sums).sum(0).flatten()


def _logit_sum(
    scorer: Scorer, hidden: Tensor, vectors: Tensor, bias: Tensor, masses: Tensor
) -> Tensor:
    """Σ_c mass_c · s_c, (G, n, 1). ``bias`` and ``masses`` are (G, 1, m)."""

    def of_slice(vectors: Tensor, bias: Tensor, masses: Tensor) -> Tensor:
        with without_autocast(masses):
            return scorer.capped(torch.baddbmm(bias, hidden, vectors.mT)) @ masses.mT

    if scorer.softcap is not None:
        parts = zip(
            vectors.split(_SLICE, 1), bias.split(_SLICE, 2), masses.split(_SLICE, 2), strict=True
        )
        return torch.stack(
            [checkpoint(of_slice, *part, use_reentrant=False) for part in parts]
        ).sum(0)
    with without_autocast(masses):  # logits are linear, so the mean class stands for all
        products = (hidden * (masses @ vectors)).sum(2, keepdim=True)
    return scorer.capped(products + (masses * bias).sum(2, keepdim=True))


def _log_z(
    log_sum: Tensor, target_logit: Tensor, batch: Batch, sample: Sample | None, rule: Estimator
) -> Tensor:
    """Here "logq" takes Ẑ over S alone, as "importance" does. That keeps the smoothed full
    softmax's optimum: exactly for a Bernoulli sample, and for the others the more nearly the larger
    m is.
    """
    if sample is None or not rule.corrects_target:
        return log_normaliser(log_sum, target_logit, batch, rule)
    assert sample.shared.target_expected_counts is not None
    log_times = None if rule.keeps_hits else log_times_drawn(sample, batch)
    logits = target_logit + torch.log(sample.shared.target_expected_counts).to(target_logit.dtype)
    if log_times is not None:
        log_sum = log_normaliser(log_sum, logits + log_times.to(target_logit.dtype), batch, rule)
    if sample.rows is not None and not rule.keeps_row_hits:
        raise ValueError("with Indexed, label_smoothing cannot have remove_accidental_hits=True")
    return log_normaliser(log_sum, logits, batch, ESTIMATORS["importance"])
