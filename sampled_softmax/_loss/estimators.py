"""The estimators. With u = exp(s), all three are one formula:

    Ẑ = u_y / e_y + Σ_{c∈S} u_c / e_c          loss = log Ẑ − log(u_y / e_y)

They differ in whether e_y is the target's expected count or 1, whether the first term is there, and
whether S keeps its draws of the target. The exact loss is "css" with every class in S.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.batch import Batch
from .._core.dtypes import matmul_dtype
from .._core.groups import in_groups, out_of_groups, slots_of, weights_of
from .._core.sample import Sample
from .._core.scorer import Scorer
from .._kernels.records import LOWEST, Problem


class Estimator(NamedTuple):
    corrects_target: bool
    target_joins: bool
    keeps_hits: bool = False
    keeps_row_hits: bool = False  # among the row candidates


ESTIMATORS = {
    "importance": Estimator(False, target_joins=False, keeps_hits=True, keeps_row_hits=True),
    "css": Estimator(corrects_target=False, target_joins=True),
    "logq": Estimator(corrects_target=True, target_joins=True, keeps_row_hits=True),
}


def target_losses(log_sum: Tensor, target_logit: Tensor, batch: Batch, rule: Estimator) -> Tensor:
    """(N, T), from log_sum = log Σ_{c∈S} u_c / e_c, (N, 1), and target_logit = log(u_y / e_y)."""
    if rule.target_joins and target_logit.shape[1] == 1:
        return F.softplus(log_sum - target_logit, threshold=40)  # keeps a tiny loss's digits
    return log_normaliser(log_sum, target_logit, batch, rule) - target_logit


def log_normaliser(log_sum: Tensor, target_logit: Tensor, batch: Batch, rule: Estimator) -> Tensor:
    """log Ẑ, (N, 1)."""
    joined = torch.cat([log_sum, distinct(target_logit, batch)], 1).logsumexp(1, keepdim=True)
    if rule.target_joins:
        return joined
    # A Bernoulli sample can be empty. It then says nothing, and the target alone gives loss 0.
    return joined.where(log_sum < LOWEST / 2, log_sum)


def as_problem(
    batch: Batch,
    scorer: Scorer,
    sample: Sample | None,
    rule: Estimator,
    hits: Tensor | None = None,
    exclude: Tensor | None = None,
) -> Problem:
    """``sample`` is None for every class.

    ``hits`` are the candidates' ids that stand for each row's targets, if not the targets' ids.
    """
    if hits is None:
        hits = batch.target if batch.target.shape[1] == 1 else batch.target.where(batch.valid, -1)
    if sample is not None and not rule.corrects_target:
        sample = sample._replace(shared=sample.shared._replace(target_expected_counts=None))
    elif sample is not None and sample.shared.target_expected_counts is None:
        raise ValueError("estimator='logq' needs the candidates' target_expected_counts")
    if sample is not None and (rows := sample.rows) is not None:
        is_hit = (rows.row_ids[..., None] == hits[:, None]).any(2)
        is_out = None if rule.keeps_row_hits else is_hit
        if exclude is not None:
            is_excluded = slots_of(rows.row_ids, exclude.sort().values) >= 0
            is_out = is_excluded & ~is_hit if is_out is None else is_excluded | is_out
        if is_out is not None:
            counts = rows.row_expected_counts.masked_fill(is_out, math.inf)
            sample = sample._replace(rows=rows._replace(row_expected_counts=counts))
    if exclude is not None and rule.keeps_hits:
        exclude = without_targets(exclude, hits)
    dtype = matmul_dtype(batch.hidden, scorer.weight)
    return Problem(
        batch, scorer, dtype, sample, None if rule.keeps_hits else hits, left_out=exclude
    )


def without_targets(exclude: Tensor, targets: Tensor) -> Tensor:
    for each in targets.split(1, 1):
        exclude = exclude.masked_fill(exclude == each, -1)
    return exclude


def distinct(terms: Tensor, batch: Batch) -> Tensor:
    """The targets' terms, with −inf for padding and for a target that its row has had before."""
    same = (batch.target.unsqueeze(2) == batch.target.unsqueeze(1)) & batch.valid.unsqueeze(1)
    return terms.where(batch.valid & ~same.tril(-1).any(2), -math.inf)


def times_drawn(sample: Sample, ids: Tensor) -> Tensor:
    """(times that c was in its row's group's sample) / e_c, for each c of ``ids`` (N, J)."""
    shared = sample.shared
    return _by_group(lambda x: weights_of(x, shared.ids, shared.expected_counts), sample, ids)


def log_times_drawn(sample: Sample, batch: Batch) -> Tensor:
    """The log of that for the targets, under the row's own e_y."""
    weights = times_drawn(sample, batch.target)
    if sample.rows is not None:
        slots = _by_group(lambda x: slots_of(x, sample.shared.ids), sample, batch.target)
        weights = weights * sample.rows.count_ratios.gather(1, slots.clamp(min=0))
    return weights.log()


def _by_group(look_up: Callable[[Tensor], Tensor], sample: Sample, ids: Tensor) -> Tensor:
    grouped = in_groups(ids, len(sample.shared.ids), order := sample.shared.order)
    return out_of_groups(look_up(grouped.flatten(1)).view(grouped.shape), len(ids), order)
