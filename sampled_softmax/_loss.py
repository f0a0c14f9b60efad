"""The estimators. All three are one formula, and differ in the weight κ of the target's term:

    log Ẑ = log(κ·u_y + Σ_{c∈S, c≠y} u_c / e_c)

κ is 1 for "css" and for the exact loss, 1/e_y for "logq", and (times drawn)/e_y for "importance".
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ._autograd import score
from ._batch import Batch, Classes, in_groups, out_of_groups, sum_dtype, without_autocast
from ._candidates import Candidates
from ._checks import check_choice

ESTIMATORS = ("importance", "css", "logq")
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


class Terms(NamedTuple):
    """What the estimators are made of, in groups: (G, n, 1) or (G, n, T)."""

    batch: Batch
    log_rest: Tensor  # log Σ u_c / e_c over the candidates that are not the row's targets
    logits: Tensor  # s_y
    hits: Tensor  # y's slot among the candidates, or −1
    log_counts: Tensor | None  # the candidates' log e, (G, m)

    def log_drawn(self) -> Tensor:
        """log((times that y was drawn) / e_y)."""
        assert self.log_counts is not None
        at_slots = self.log_counts.gather(1, self.hits.clamp(min=0).flatten(1))
        return -at_slots.view(self.hits.shape).where(self.hits >= 0, math.inf)


def terms(
    batch: Batch,
    classes: Classes,
    candidates: Candidates | None,
    sparse: bool,
    rows: tuple[Tensor, Tensor] | None = None,
) -> Terms:
    """``candidates`` are sorted and merged, or None for every class.

    ``rows`` says where the candidates' and the targets' vectors are, if not at their ids.
    """
    batch = Batch(*(_grouped(each, candidates) for each in batch))
    hidden, target, valid = batch
    ids = log_counts = None
    if candidates is None:
        hits = target.where(valid, -1)
    else:  # a search among sorted ids, in place of an n × m comparison
        ids = candidates.ids
        log_counts = candidates.expected_counts.log().to(sum_dtype(hidden.dtype))
        sought = target.where(valid, -1).flatten(1)
        slots = torch.searchsorted(ids, sought).clamp_max_(ids.shape[1] - 1)
        hits = slots.masked_fill_(ids.gather(1, slots) != sought, -1).view(target.shape)
    if rows is not None:
        ids, target = rows
    log_rest, logits = score(hidden, classes, ids, log_counts, target, hits, sparse)
    return Terms(batch, log_rest, logits, hits, log_counts)


def estimator_terms(
    t: Terms, candidates: Candidates | None, objective: Objective
) -> tuple[Tensor, Tensor]:
    """log(κ·u_y), and the logit that the loss subtracts from log Ẑ."""
    if candidates is None or objective.estimator == "css":
        return t.logits, t.logits
    if objective.estimator == "importance":
        # A Bernoulli sample can be empty. It then says nothing, and the target alone gives loss 0.
        empty = candidates.expected_counts.isinf().all(1)[:, None, None]
        return t.logits + t.log_drawn().masked_fill(empty, 0.0), t.logits
    if candidates.target_expected_counts is None:
        raise ValueError("estimator='logq' needs the candidates' target_expected_counts")
    log_counts = _grouped(candidates.target_expected_counts.log().to(t.logits.dtype), candidates)
    corrected = t.logits - log_counts
    if objective.remove_accidental_hits is False:
        return t.logits + torch.logaddexp(-log_counts, t.log_drawn()), corrected
    return corrected, corrected


def log_normaliser(t: Terms, target_terms: Tensor) -> Tensor:
    """log(rest + Σ_y κ·u_y) over a row's distinct targets, (G, n, 1)."""
    if target_terms.shape[2] == 1:
        return torch.logaddexp(t.log_rest, target_terms)
    return torch.cat([t.log_rest, distinct(t, target_terms)], 2).logsumexp(2, keepdim=True)


def distinct(t: Terms, target_terms: Tensor) -> Tensor:
    """The terms, with −inf for padding and for a target that its row has had before."""
    _, target, valid = t.batch
    same = (target.unsqueeze(3) == target.unsqueeze(2)) & valid.unsqueeze(2)
    return target_terms.where(valid & ~same.tril(-1).any(3), -math.inf)


def loss(
    batch: Batch,
    classes: Classes,
    candidates: Candidates | None,
    objective: Objective,
    rows: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """The reduced loss; for ``"none"``, one value a row."""
    t = terms(batch, classes, candidates, objective.sparse, rows)
    target_terms, own = estimator_terms(t, candidates, objective)
    _, target, valid = t.batch
    if target_terms is own and valid.shape[2] == 1:
        losses = F.softplus(t.log_rest - own, threshold=40)  # as below, with a cheaper backward
    else:
        losses = log_normaliser(t, target_terms) - own

    shares = weights = valid  # of its row, for each target
    if valid.shape[2] > 1:
        shares = weights = valid.to(losses.dtype) / valid.sum(2, keepdim=True).clamp(min=1)
    if objective.class_weight is not None:
        weights = shares * objective.class_weight[target].to(losses.dtype)
    if weights is not valid:
        losses = losses * weights
    if epsilon := objective.label_smoothing:
        spread = _spread(t, classes, candidates, objective)
        losses = (1 - epsilon) * losses + epsilon * (shares * spread)
    losses = losses.where(valid, 0.0)

    if objective.reduction == "none":
        order = None if candidates is None else candidates.order
        return out_of_groups(losses.sum(2), batch.target.shape[0], order)
    return losses.sum() if objective.reduction == "sum" else losses.sum() / weights.sum()


def _grouped(rows: Tensor, candidates: Candidates | None) -> Tensor:
    if candidates is None:
        return rows.unsqueeze(0)
    return in_groups(rows, candidates.ids.shape[0], candidates.order)


def _spread(
    t: Terms, classes: Classes, candidates: Candidates | None, objective: Objective
) -> Tensor:
    """Label smoothing's loss, Σ_c w_c (log Z − s_c) / V, as Σ_{c∈S} w_c / e_c (log Ẑ − s_c) / V.

    "logq" takes this Ẑ over S alone, as "importance" does. That keeps the smoothed full softmax's
    optimum: exactly for a Bernoulli sample, and the more nearly the larger m is for the others.
    """
    vectors, bias, temperature = classes
    weights, dtype = objective.class_weight, t.logits.dtype
    if candidates is None:
        masses = t.logits.new_ones(1, vectors.shape[0])
        vectors = vectors.unsqueeze(0)
    else:
        ids = candidates.ids
        masses = candidates.expected_counts.reciprocal().to(dtype)
        vectors = F.embedding(ids, vectors, sparse=objective.sparse)
        weights = None if weights is None else weights[ids]
        if bias is not None:
            bias = bias.gather(0, ids.flatten(), sparse_grad=objective.sparse).view(ids.shape)
    masses = (masses if weights is None else masses * weights) / classes.weight.shape[0]
    masses = masses.to(dtype).unsqueeze(1)  # (G, 1, m)
    with without_autocast(masses):
        mean_logit = (t.batch.hidden * (masses @ vectors.to(dtype))).sum(2, keepdim=True)
    if bias is not None:
        mean_logit = mean_logit + (masses[:, 0] * bias).sum(1)[:, None, None]
    normaliser = Objective("css" if objective.estimator == "css" else "importance")
    log_z = log_normaliser(t, estimator_terms(t, candidates, normaliser)[0])
    return masses.sum(2, keepdim=True) * log_z - mean_logit / temperature
