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

from . import _kernels
from ._batch import Batch, Classes
from ._candidates import Candidates
from ._checks import check_choice
from ._dtypes import matmul_dtype, without_autocast
from ._groups import in_groups, out_of_groups, slots_of
from ._kernels import LOWEST, Problem


class Estimator(NamedTuple):
    corrects_target: bool
    target_joins: bool
    keeps_hits: bool


ESTIMATORS = {
    "importance": Estimator(corrects_target=False, target_joins=False, keeps_hits=True),
    "css": Estimator(corrects_target=False, target_joins=True, keeps_hits=False),
    "logq": Estimator(corrects_target=True, target_joins=True, keeps_hits=False),
}
REDUCTIONS = ("mean", "sum", "none")


class Objective(NamedTuple):
    estimator: str = "css"
    remove_accidental_hits: bool | None = None
    class_weight: Tensor | None = None
    label_smoothing: float = 0.0
    reduction: str = "mean"
    sparse: bool = False

    def check(self, num_classes: int) -> None:
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("reduction", self.reduction, REDUCTIONS)
        if self.remove_accidental_hits is not None and self.estimator != "logq":
            raise ValueError(
                "remove_accidental_hits is a choice for estimator='logq' only;"
                f" {self.estimator!r} settles it by definition"
            )
        if not 0 <= self.label_smoothing <= 1:
            raise ValueError(f"label_smoothing must be in [0, 1], got {self.label_smoothing}")
        if self.class_weight is not None and self.class_weight.shape != (num_classes,):
            shape = tuple(self.class_weight.shape)
            raise ValueError(f"class_weight must have shape ({num_classes},), got {shape}")

    def under(self, sampling: str) -> "Objective":
        """Under "iid", "logq" has the full softmax's optimum only if it keeps the hits."""
        if sampling == "iid" and self.estimator == "logq" and self.remove_accidental_hits is None:
            return Objective(self.estimator, False, *self[2:])
        return self

    @property
    def rule(self) -> Estimator:
        rule = ESTIMATORS[self.estimator]
        return Estimator(*rule[:2], True) if self.remove_accidental_hits is False else rule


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


def log_normaliser(log_rest: Tensor, own: Tensor, batch: Batch, rule: Estimator) -> Tensor:
    """log Ẑ (N, 1), from the log of the sum over S and the targets' log(u_y / e_y), (N, T)."""
    joined = torch.cat([log_rest, distinct(own, batch)], 1).logsumexp(1, keepdim=True)
    if rule.target_joins:
        return joined
    # A Bernoulli sample can be empty. It then says nothing, and the target alone gives loss 0.
    return joined.where(log_rest < LOWEST / 2, log_rest)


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


def loss(
    batch: Batch,
    classes: Classes,
    candidates: Candidates | None,
    objective: Objective,
    hits: Tensor | None = None,
) -> Tensor:
    """The reduced loss; for ``"none"``, one value a row."""
    rule, (_, _, class_weight, epsilon, reduction, sparse) = objective.rule, objective
    problem, (_, target, valid) = as_problem(batch, classes, candidates, rule, hits), batch
    weights = None if class_weight is None else class_weight[target]
    learned_weights = weights is not None and weights.requires_grad
    if reduction != "none" and not epsilon and not learned_weights and _kernels.fuses(problem):
        weights = None if weights is None else weights.float()
        return _kernels.fused_loss(problem, rule.target_joins, weights, reduction == "mean", sparse)

    log_rest, own = _kernels.terms(problem, sparse)
    if rule.target_joins and target.shape[1] == 1:
        losses = F.softplus(log_rest - own, threshold=40)  # as below; a tiny loss keeps its digits
    else:
        losses = log_normaliser(log_rest, own, batch, rule) - own

    if weights is not None:
        weights = weights.to(losses.dtype)
        losses = losses * weights
    if epsilon:
        uniform = _against_uniform(log_rest, own, batch, classes, candidates, objective)
        losses = (1 - epsilon) * losses + epsilon * uniform
    losses, shares = losses.masked_fill(~valid, 0), valid
    if target.shape[1] > 1:  # targets share their row equally
        shares = valid.to(losses.dtype) / valid.sum(1, keepdim=True).clamp(min=1)
        losses = losses * shares
    if reduction == "mean":
        return losses.sum() / (shares if weights is None else shares * weights).sum()
    return losses.sum() if reduction == "sum" else losses.sum(1)


def _against_uniform(
    log_rest: Tensor,
    own: Tensor,
    batch: Batch,
    classes: Classes,
    candidates: Candidates | None,
    objective: Objective,
) -> Tensor:
    """Label smoothing's loss, Σ_c w_c (log Z − s_c) / V, as Σ_{c∈S} w_c / e_c (log Ẑ − s_c) / V.

    "logq" takes this Ẑ over S alone, as "importance" does. That keeps the smoothed full softmax's
    optimum: exactly for a Bernoulli sample, and the more nearly the larger m is for the others.
    """
    (vectors, bias, temperature), weights, rule = classes, objective.class_weight, objective.rule
    dtype, order = own.dtype, None
    if candidates is None:
        masses, vectors = own.new_ones(1, vectors.shape[0]), vectors.unsqueeze(0)
    else:
        ids, counts, target_counts, order = candidates
        masses = counts.reciprocal().to(dtype)
        vectors = F.embedding(ids, vectors, sparse=objective.sparse)
        weights = None if weights is None else weights[ids]
        if bias is not None:
            bias = bias.gather(0, ids.flatten(), sparse_grad=objective.sparse).view(ids.shape)
        if rule.corrects_target and target_counts is not None:
            own = own + target_counts.log().to(dtype)
            if not rule.keeps_hits:
                hits = own + log_times_drawn(candidates, batch).to(dtype)
                log_rest = log_normaliser(log_rest, hits, batch, rule)
            rule = ESTIMATORS["importance"]
    masses = (masses if weights is None else masses * weights) / classes.weight.shape[0]
    masses = masses.to(dtype).unsqueeze(1)  # (G, 1, m)
    hidden = batch.hidden.masked_fill(~batch.valid.any(1, keepdim=True), 0)
    log_z = log_normaliser(log_rest, own, batch, rule)
    hidden, log_z = (in_groups(each, len(masses), order) for each in (hidden, log_z))
    with without_autocast(masses):
        mean_logit = (hidden * (masses @ vectors.to(dtype))).sum(2, keepdim=True)
    if bias is not None:
        mean_logit = mean_logit + (masses[:, 0] * bias).sum(1)[:, None, None]
    losses = masses.sum(2, keepdim=True) * log_z - mean_logit / temperature
    return out_of_groups(losses, len(own), order)
