"""From each target's loss to the number that is minimised."""

from typing import NamedTuple

from torch import Tensor

from .._core.batch import Batch
from .._core.checks import MOST_DRAWN, check_choice, check_count, check_flags
from .._core.scorer import Scorer
from .._kernels import autograd
from .._kernels.records import Problem, Reduction
from .._sampling.sample import Sample
from .._sampling.sampler import draw_thinning
from .estimators import ESTIMATORS, Estimator, as_problem, log_sums, target_losses
from .lists import excluded_for_all, is_long_and_shared
from .smoothing import uniform_losses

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

    def for_sampling(self, sampling: str) -> "Objective":
        """Under "iid", "logq" has the full softmax's optimum only if it keeps the hits."""
        if sampling == "iid" and self.estimator == "logq" and self.remove_accidental_hits is None:
            return self._replace(remove_accidental_hits=False)
        return self

    def formula(self) -> Estimator:
        estimator = ESTIMATORS[self.estimator]
        if self.remove_accidental_hits is None:
            return estimator
        keeps = not self.remove_accidental_hits
        return estimator._replace(keeps_hits=keeps, keeps_row_hits=keeps)

    def problem(
        self, batch: Batch, scorer: Scorer, sample: Sample | None, hits: Tensor | None = None
    ) -> Problem:
        """``as_problem``, with a thinning that is drawn here."""
        problem = as_problem(batch, scorer, sample, self.formula(), hits, self.exclude)
        if sample is None or self.gradient_samples is None:
            return problem
        return problem._replace(thinning=draw_thinning(batch, self.gradient_samples))


def loss(
    batch: Batch,
    scorer: Scorer,
    sample: Sample | None,
    objective: Objective,
    hits: Tensor | None = None,
) -> Tensor:
    """The reduced loss; for ``"none"``, one value a row. See ``as_problem`` for the arguments."""
    if objective.exclude is not None and is_long_and_shared(objective.exclude):
        scorer, sample, exclude = excluded_for_all(batch, scorer, sample, objective.exclude)
        objective = objective._replace(exclude=exclude)
    problem = objective.problem(batch, scorer, sample, hits)
    estimator = objective.formula()
    smoothing = objective.label_smoothing
    weights = None if objective.class_weight is None else objective.class_weight[batch.target]

    has_row_sample = sample is not None and sample.rows is not None
    if objective.reduction != "none" and not smoothing and not has_row_sample:
        reduction = Reduction(
            includes_target=estimator.includes_target,
            loss_weights=weights,
            mean=objective.reduction == "mean",
        )
        fused = autograd.reduced_loss(problem, reduction, objective.sparse)
        if fused is not None:  # a kernel has done all that follows
            return fused

    sums = log_sums(problem, sample, estimator, objective.sparse)
    losses = target_losses(sums, batch, estimator)
    if weights is not None:
        weights = weights.to(losses.dtype)
        losses = weights * losses
    if smoothing:
        uniform = uniform_losses(
            sums, problem, sample, estimator, objective.class_weight, objective.sparse
        )
        losses = (1 - smoothing) * losses + smoothing * uniform
    return reduced(losses, batch.valid, weights, objective.reduction)


def reduced(losses: Tensor, valid: Tensor, weights: Tensor | None, reduction: str) -> Tensor:
    """All three tensors are (N, T). A row's targets share it equally."""
    losses = losses.masked_fill(~valid, 0)
    shares = valid
    if valid.shape[1] > 1:
        shares = valid.to(losses.dtype) / valid.sum(1, keepdim=True).clamp(min=1)
        losses = losses * shares
    if reduction == "none":
        return losses.sum(1)
    if reduction == "sum":
        return losses.sum()
    if weights is not None:
        shares = shares * weights
    return losses.sum() / shares.sum()


def shaped(losses: Tensor, input: Tensor, objective: Objective) -> Tensor:
    """A value for each row gets the shape of the caller's rows."""
    return losses.reshape(input.shape[:-1]) if objective.reduction == "none" else losses
