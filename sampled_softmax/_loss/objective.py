"""From each target's loss to the number that is minimised."""

from typing import NamedTuple

from torch import Tensor

from .._core.batch import Batch
from .._core.checks import MOST_DRAWN, check_choice, check_count, check_flags
from .._core.sample import Sample
from .._core.scorer import Scorer
from .._kernels import autograd
from .._kernels.records import Problem, Reduction
from .._sampling.sampler import draw_thinning
from .estimators import ESTIMATORS, Estimator, as_problem, target_losses
from .smoothing import against_uniform

REDUCTIONS = ("mean", "sum", "none")


class Objective(NamedTuple):
    """The layer's options of the same names. The first release's pickles fix their order."""

    estimator: str = "css"
    remove_accidental_hits: bool | None = None
    class_weight: Tensor | None = None
    label_smoothing: float = 0.0
    reduction: str = "mean"
    sparse: bool = False
    ignore_index: int = -100
    gradient_samples: int | None = None
    exclude: Tensor | None = None  # one call's, (N, S)

    def check(self, num_classes: int) -> None:
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("reduction", self.reduction, REDUCTIONS)
        check_flags(sparse=self.sparse, remove_accidental_hits=self.remove_accidental_hits)
        if self.remove_accidental_hits is not None and self.estimator != "logq":
            raise ValueError(
                "remove_accidental_hits is a choice for estimator='logq' only;"
                f" {self.estimator!r} settles it by definition"
            )
        if self.gradient_samples is not None:
            check_count("gradient_samples", self.gradient_samples, MOST_DRAWN)
        if not 0 <= self.label_smoothing <= 1:
            raise ValueError(f"label_smoothing must be in [0, 1], got {self.label_smoothing}")
        if self.class_weight is not None and self.class_weight.shape != (num_classes,):
            shape = tuple(self.class_weight.shape)
            raise ValueError(f"class_weight must have shape ({num_classes},), got {shape}")

    def under(self, sampling: str) -> "Objective":
        """Under "iid", "logq" has the full softmax's optimum only if it keeps the hits."""
        if sampling == "iid" and self.estimator == "logq" and self.remove_accidental_hits is None:
            return self._replace(remove_accidental_hits=False)
        return self

    def rule(self) -> Estimator:
        rule, removes = ESTIMATORS[self.estimator], self.remove_accidental_hits
        if removes is None:
            return rule
        return rule._replace(keeps_hits=not removes, keeps_row_hits=not removes)

    def problem(
        self, batch: Batch, scorer: Scorer, sample: Sample | None, hits: Tensor | None = None
    ) -> Problem:
        """``as_problem``, with a thinning that is drawn here."""
        problem = as_problem(batch, scorer, sample, self.rule(), hits, self.exclude)
        if sample is None or not self.gradient_samples:
            return problem
        return problem._replace(thinning=draw_thinning(batch, self.gradient_samples))


def loss(problem: Problem, objective: Objective) -> Tensor:
    """The reduced loss; for ``"none"``, one value a row."""
    rule, reduction, sparse = objective.rule(), objective.reduction, objective.sparse
    class_weight, epsilon, batch = objective.class_weight, objective.label_smoothing, problem.batch
    weights = None if class_weight is None else class_weight[batch.target]
    if reduction != "none" and not epsilon:  # a kernel may do all that follows
        formula = Reduction(rule.target_joins, weights, reduction == "mean")
        if (found := autograd.reduced_loss(problem, formula, sparse)) is not None:
            return found

    terms = autograd.terms(problem, sparse)
    losses = target_losses(*terms, batch, rule)
    if weights is not None:
        weights = weights.to(losses.dtype)
        losses = weights * losses
    if epsilon:
        uniform = against_uniform(*terms, problem, rule, class_weight, sparse)
        losses = (1 - epsilon) * losses + epsilon * uniform
    return reduced(losses, batch.valid, weights, reduction)


def reduced(losses: Tensor, valid: Tensor, weights: Tensor | None, reduction: str) -> Tensor:
    """All three tensors are (N, T). A row's targets share it equally."""
    losses, shares = losses.masked_fill(~valid, 0), valid
    if valid.shape[1] > 1:
        shares = valid.to(losses.dtype) / valid.sum(1, keepdim=True).clamp(min=1)
        losses = losses * shares
    if reduction == "mean":
        return losses.sum() / (shares if weights is None else shares * weights).sum()
    return losses.sum() if reduction == "sum" else losses.sum(1)


def shaped(losses: Tensor, input: Tensor, objective: Objective) -> Tensor:
    return losses.reshape(input.shape[:-1]) if objective.reduction == "none" else losses
