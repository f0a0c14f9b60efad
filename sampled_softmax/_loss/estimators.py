"""The estimators. With u = exp(s), all three are one formula:

    Ẑ = u_y / e_y + Σ_{c∈S} u_c / e_c          loss = log Ẑ − log(u_y / e_y)

They differ in whether e_y is the target's expected count or 1, whether the first term is there, and
whether S keeps its draws of the target. The exact loss is "css" with every class in S.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._batch import Batch
from .._dtypes import matmul_dtype
from .._groups import in_groups, out_of_groups, slots_of
from .._kernels import LOWEST, Problem
from .._sampling import Sample
from .._scorer import Scorer


class Estimator(NamedTuple):
    corrects_target: bool
    target_joins: bool
    keeps_hits: bool = False
    keeps_own_hits: bool = False  # among the candidates of a row's own


ESTIMATORS = {
    "importance": Estimator(False, target_joins=False, keeps_hits=True, keeps_own_hits=True),
    "css": Estimator(corrects_target=False, target_joins=True),
    "logq": Estimator(corrects_target=True, target_joins=True, keeps_own_hits=True),
}


def target_losses(log_rest: Tensor, own: Tensor, batch: Batch, rule: Estimator) -> Tensor:
    """(N, T), from ``log_rest`` = log Σ_{c∈S} u_c / e_c, (N, 1), and ``own`` = log(u_y / e_y)."""
    if rule.target_joins and own.shape[1] == 1:
        return F.softplus(log_rest - own, threshold=40)  # the same, with a tiny loss's digits kept
    return log_normaliser(log_rest, own, batch, rule) - own


def log_normaliser(log_rest: Tensor, own: Tensor, batch: Batch, rule: Estimator) -> Tensor:
    """log Ẑ, (N, 1)."""
    joined = torch.cat([log_rest, distinct(own, batch)], 1).logsumexp(1, keepdim=True)
    if rule.target_joins:
        return joined
    # A Bernoulli sample can be empty. It then says nothing, and the target alone gives loss 0.
    return joined.where(log_rest < LOWEST / 2, log_rest)


def as_problem(
    batch: Batch, scorer: Scorer, sample: Sample | None, rule: Estimator, hits: Tensor | None = None
) -> Problem:
    """``sample`` is None for every class.

    ``hits`` are the candidates' ids that stand for each row's targets, if not the targets' own.
    """
    (hidden, target, valid), (weight, bias, *scoring, excluded) = batch, scorer
    ids, counts, target_counts, order, own_ids, own_counts, discounts = sample or (None,) * 7
    if not rule.corrects_target:
        target_counts = None
    elif sample is not None and target_counts is None:
        raise ValueError("estimator='logq' needs the candidates' target_expected_counts")
    if hits is None:
        hits = target if target.shape[1] == 1 else target.where(valid, -1)
    if own_ids is not None and own_counts is not None and not rule.keeps_own_hits:
        own_counts = own_counts.masked_fill((own_ids[..., None] == hits[:, None]).any(2), math.inf)
    left_out, dtype = None if rule.keeps_hits else hits, matmul_dtype(hidden, weight)
    drawn = target_counts, left_out, ids, counts, order, own_ids, own_counts, discounts
    return Problem._make(
        (hidden, weight, bias, target, valid, *drawn, excluded, *scoring, dtype, False)
    )


def distinct(terms: Tensor, batch: Batch) -> Tensor:
    """The targets' terms, with −inf for padding and for a target that its row has had before."""
    _, target, valid = batch
    same = (target.unsqueeze(2) == target.unsqueeze(1)) & valid.unsqueeze(1)
    return terms.where(valid & ~same.tril(-1).any(2), -math.inf)


def log_times_drawn(sample: Sample, batch: Batch) -> Tensor:
    """log((times that y was in its group's sample) / e_y), (N, T)."""
    ids, counts, order = sample.ids, sample.expected_counts, sample.order
    target = in_groups(batch.target, len(ids), order)
    slots = slots_of(target.flatten(1), ids)
    found = -counts.gather(1, slots.clamp(min=0)).log().where(slots >= 0, math.inf)
    found, slots = (
        out_of_groups(x.view(target.shape), len(batch.target), order) for x in (found, slots)
    )
    if sample.discounts is None:
        return found
    return found + sample.discounts.gather(1, slots.clamp(min=0)).log()
