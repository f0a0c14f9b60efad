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

from .._batch import Batch, Classes
from .._dtypes import matmul_dtype
from .._groups import in_groups, out_of_groups, slots_of
from .._kernels import LOWEST, Problem
from .._sampling import Candidates


class Estimator(NamedTuple):
    corrects_target: bool
    target_joins: bool
    keeps_hits: bool


ESTIMATORS = {
    "importance": Estimator(corrects_target=False, target_joins=False, keeps_hits=True),
    "css": Estimator(corrects_target=False, target_joins=True, keeps_hits=False),
    "logq": Estimator(corrects_target=True, target_joins=True, keeps_hits=False),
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
    batch: Batch,
    classes: Classes,
    candidates: Candidates | None,
    rule: Estimator,
    hits: Tensor | None = None,
) -> Problem:
    """``candidates`` are sorted and merged, or None for every class.

    ``hits`` are the candidates' ids that stand for each row's targets, if not the targets' own.
    """
    (hidden, target, valid), (weight, bias, temperature) = batch, classes
    ids, counts, target_counts, order = candidates or (None, None, None, None)
    if not rule.corrects_target:
        target_counts = None
    elif candidates is not None and target_counts is None:
        raise ValueError("estimator='logq' needs the candidates' target_expected_counts")
    if hits is None:
        hits = target if target.shape[1] == 1 else target.where(valid, -1)
    left_out = None if rule.keeps_hits else hits
    sample = target_counts, left_out, ids, counts, order
    dtype = matmul_dtype(hidden, weight)
    return Problem(hidden, weight, bias, target, valid, *sample, temperature, dtype)


def distinct(terms: Tensor, batch: Batch) -> Tensor:
    """The targets' terms, with −inf for padding and for a target that its row has had before."""
    _, target, valid = batch
    same = (target.unsqueeze(2) == target.unsqueeze(1)) & valid.unsqueeze(1)
    return terms.where(valid & ~same.tril(-1).any(2), -math.inf)


def log_times_drawn(candidates: Candidates, batch: Batch) -> Tensor:
    """log((times that y was drawn) / e_y), (N, T)."""
    ids, counts, _, order = candidates
    target = in_groups(batch.target, len(ids), order)
    slots = slots_of(target.flatten(1), ids)
    found = -counts.gather(1, slots.clamp(min=0)).log().where(slots >= 0, math.inf)
    return out_of_groups(found.view(target.shape), len(batch.target), order)
