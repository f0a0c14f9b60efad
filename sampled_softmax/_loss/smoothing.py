"""Label smoothing: the loss against a uniform target."""

import torch
from torch import Tensor

from .. import _kernels
from .._batch import Batch, Classes, real_rows
from .._dtypes import without_autocast
from .._groups import in_groups, out_of_groups
from .._sampling import Candidates
from .estimators import ESTIMATORS, Estimator, log_normaliser, log_times_drawn


def against_uniform(
    log_rest: Tensor,
    own: Tensor,
    batch: Batch,
    classes: Classes,
    candidates: Candidates | None,
    rule: Estimator,
    weights: Tensor | None,
    sparse: bool,
) -> Tensor:
    """Σ_c w_c (log Z − s_c) / V, as Σ_{c∈S} w_c / e_c (log Ẑ − s_c) / V. (N, 1)."""
    (vectors, bias, temperature), dtype, order = classes, own.dtype, None
    if candidates is None:
        masses, vectors = own.new_ones(1, vectors.shape[0]), vectors.unsqueeze(0)
    else:
        ids, counts, _, order = candidates
        masses, vectors = counts.reciprocal(), _kernels.rows_of(vectors, ids, sparse)
        bias = None if bias is None else _kernels.rows_of(bias, ids, sparse)
        weights = None if weights is None else weights[ids]
    masses = (masses if weights is None else masses * weights) / classes.weight.shape[0]
    masses = masses.to(dtype).unsqueeze(1)  # (G, 1, m)

    log_z = _log_z(log_rest, own, batch, candidates, rule)
    hidden, log_z = (in_groups(each, len(masses), order) for each in (real_rows(batch), log_z))
    with without_autocast(masses):
        logit_sum = (hidden * (masses @ vectors.to(dtype))).sum(2, keepdim=True)
    if bias is not None:
        logit_sum = logit_sum + (masses[:, 0] * bias).sum(1)[:, None, None]
    losses = masses.sum(2, keepdim=True) * log_z - logit_sum / temperature
    return out_of_groups(losses, len(own), order)


def _log_z(
    log_rest: Tensor, own: Tensor, batch: Batch, candidates: Candidates | None, rule: Estimator
) -> Tensor:
    """Here "logq" takes Ẑ over S alone, as "importance" does. That keeps the smoothed full
    softmax's optimum: exactly for a Bernoulli sample, and for the others the more nearly the larger
    m is.
    """
    if candidates is None or not rule.corrects_target:
        return log_normaliser(log_rest, own, batch, rule)
    assert candidates.target_expected_counts is not None
    own = own + torch.log(candidates.target_expected_counts).to(own.dtype)
    if not rule.keeps_hits:
        hits = own + log_times_drawn(candidates, batch).to(own.dtype)
        log_rest = log_normaliser(log_rest, hits, batch, rule)
    return log_normaliser(log_rest, own, batch, ESTIMATORS["importance"])
