"""The estimators. With u = exp(s), all three are one formula:

    Ẑ = u_y / e_y + Σ_{c∈S} u_c / e_c          loss = log Ẑ − log(u_y / e_y)

They differ in whether e_y is the target's expected count or 1, whether the first term is there, and
whether S keeps its *hits*, the draws of the target. The exact loss is "css" with every class in S.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.batch import Batch
from .._core.dtypes import matmul_dtype
from .._core.groups import in_groups, is_in_row, is_repeat, out_of_groups, weights_of
from .._core.scorer import Scorer
from .._kernels import autograd
from .._kernels.records import LOWEST, LogSums, Problem
from .._sampling.sample import Sample
from .lists import has_long_lists, log_sums_of_long_lists

LINEAR_FROM = 40  # where softplus(x) is x, even in float64


class Estimator(NamedTuple):
    corrects_target: bool
    includes_target: bool
    keeps_hits: bool
    keeps_row_hits: bool  # among candidates that were drawn for the row alone


ESTIMATORS = {
    "importance": Estimator(
        corrects_target=False, includes_target=False, keeps_hits=True, keeps_row_hits=True
    ),
    "css": Estimator(
        corrects_target=False, includes_target=True, keeps_hits=False, keeps_row_hits=False
    ),
    "logq": Estimator(
        corrects_target=True, includes_target=True, keeps_hits=False, keeps_row_hits=True
    ),
}


def target_losses(sums: LogSums, batch: Batch, estimator: Estimator) -> Tensor:
    """(N, T), from log_sum = log Σ_{c∈S} u_c / e_c and target_logits = log(u_y / e_y)."""
    if estimator.includes_target and sums.target_logits.shape[1] == 1:
        # The same, in a form that keeps a tiny loss's digits
        return F.softplus(sums.log_sum - sums.target_logits, threshold=LINEAR_FROM)
    return log_normaliser(sums, batch, estimator) - sums.target_logits


def log_normaliser(sums: LogSums, batch: Batch, estimator: Estimator) -> Tensor:
    """log Ẑ, (N, 1)."""
    parts = torch.cat([sums.log_sum, of_distinct_targets(sums.target_logits, batch)], 1)
    with_targets = parts.logsumexp(1, keepdim=True)
    if estimator.includes_target:
        return with_targets
    # A Bernoulli sample can be empty. It then says nothing, and the target alone gives loss 0.
    return with_targets.where(sums.log_sum < LOWEST / 2, sums.log_sum)


def as_problem(
    batch: Batch,
    scorer: Scorer,
    sample: Sample | None,
    estimator: Estimator,
    hits: Tensor | None = None,
    exclude: Tensor | None = None,
) -> Problem:
    """``sample`` is None for every class.

    ``hits`` are the candidates' ids that stand for each row's targets, if not the targets' ids.
    """
    if hits is None:
        has_one_target = batch.target.shape[1] == 1  # then a row of padding is never looked at
        hits = batch.target if has_one_target else batch.target.where(batch.valid, -1)
    if estimator.keeps_hits and exclude is not None:
        exclude = without_targets(exclude, hits)

    candidates = None
    if sample is not None:
        candidates = sample.shared
        if not estimator.corrects_target:
            candidates = candidates._replace(target_expected_counts=None)
        elif candidates.target_expected_counts is None:
            raise ValueError("estimator='logq' needs the candidates' target_expected_counts")
    return Problem(
        batch=batch,
        scorer=scorer,
        dtype=matmul_dtype(batch.hidden, scorer.weight),
        candidates=candidates,
        takes_all=sample is not None and sample.takes_all,
        hits=None if estimator.keeps_hits else hits,
        exclude=exclude,
    )


def log_sums(
    problem: Problem, sample: Sample | None, estimator: Estimator, sparse: bool
) -> LogSums:
    if sample is not None and sample.rows is not None:
        return sample.rows.log_sums(problem, estimator.keeps_row_hits, sparse)
    if has_long_lists(problem.batch):
        return log_sums_of_long_lists(problem, sparse)
    return autograd.log_sums(problem, sparse)


def without_targets(exclude: Tensor, targets: Tensor) -> Tensor:
    return exclude.masked_fill(is_in_row(exclude, targets), -1)


def of_distinct_targets(logits: Tensor, batch: Batch) -> Tensor:
    """(N, T), with −inf for padding and for a target that its row has had before."""
    is_counted = batch.valid & ~is_repeat(batch.target.where(batch.valid, -1))
    return logits.where(is_counted, -math.inf)


def drawn_weights(sample: Sample, ids: Tensor) -> Tensor:
    """(times that c was in its row's group's sample) / e_c, for each c of ``ids`` (N, J)."""
    shared = sample.shared
    grouped = in_groups(ids, len(shared.ids), shared.order)
    weights = weights_of(grouped.flatten(1), shared.ids, shared.expected_counts)
    return out_of_groups(weights.view(grouped.shape), len(ids), shared.order)


def log_hit_weights(sample: Sample, batch: Batch) -> Tensor:
    """The log of that for the targets, under the row's own e_y."""
    weights = drawn_weights(sample, batch.target)
    if sample.rows is not None:
        weights = weights * sample.rows.target_ratios
    return weights.log()
