"""How far a layer's sampled gradient is from the full softmax's."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._core.batch import Batch, as_batch
from .._core.devices import keeping_generators
from .._core.dtypes import sum_dtype, without_autocast
from .._core.scorer import Scorer
from .._layer import SampledSoftmax
from .._loss.estimators import ESTIMATORS, as_problem, log_normaliser, log_sums
from .._loss.objective import loss
from .._patch.linear import forwards_in_force
from .._patch.proposal import PredictedUnigram
from .._sampling.host import batch_for, sample_for
from .._sampling.sample import Sample
from .._sampling.sampler import sampler_for
from ..montecarlo import Estimate, sample_mean
from ._errors import Errors, GradientError, check_draws


class GradientReport(NamedTuple):
    """What ``gradient_error`` found. Z is a row's sum of exponentials, and Ẑ its estimate.

    Ẑ is the plain importance estimate for ``"importance"`` and the complementary sum otherwise,
    since ``"logq"``'s normaliser does not aim at Z.

    Attributes:
        hidden, weight: the errors of the gradients of ``input`` and of ``head.weight``.
        log_z_bias, log_z_mse: the rows' means of log Ẑ − log Z, and of its square.
        z_variance: their mean of (Ẑ / Z − 1)².
        effective_sample_size: their mean for the candidates' weights, with repeats merged.
    """

    hidden: GradientError
    weight: GradientError
    log_z_bias: Estimate  # log Ẑ − log Z
    log_z_mse: Estimate
    z_variance: Estimate  # (Ẑ / Z − 1)²
    effective_sample_size: Estimate  # of a row's weights u_c / e_c, the group's repeats merged


def gradient_error(
    head: SampledSoftmax | nn.Linear, input: Tensor, target: Tensor, draws: int = 100
) -> GradientReport:
    """Compare a layer's training-mode gradients on one batch with the exact one.

    The layer, its proposal, its gradients and the global generator are left as they were. Memory
    is a few copies of the weight, and a dozen numbers a draw. Half-precision layers are measured
    in float32, so the error is that of sampling alone.

    Args:
        head: a ``SampledSoftmax``, or a patched ``nn.Linear``.
        input: the rows, (..., d).
        target: class ids, (...).
        draws: how many gradients to sample, at least 3.

    Returns:
        A ``GradientReport``.

    Example:
        >>> head, input, target = SampledSoftmax(8, 1000, 50), torch.randn(32, 8), torch.arange(32)
        >>> gradient_error(head, input, target, draws=10).weight.cosine.value > 0.9
        True
    """
    check_draws(draws)
    with (
        keeping_generators([head.weight.device]),
        without_autocast(input),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        return _measure(_as_layer(head), input, target, draws)


def _as_layer(head: SampledSoftmax | nn.Linear) -> SampledSoftmax:
    if isinstance(head, SampledSoftmax):
        return head
    if not forwards_in_force([head]):
        raise TypeError(
            f"head must be a SampledSoftmax or a patched nn.Linear, got {type(head).__name__}."
            " For a whole model, patched or not, use compare"
        )
    return SampledSoftmax.from_linear(head)


def _measure(head: SampledSoftmax, input: Tensor, target: Tensor, draws: int) -> GradientReport:
    scorer = head._scorer()
    dtype = sum_dtype(scorer.weight.dtype)
    hidden = input.detach().to(dtype, copy=True)
    batch = as_batch(hidden, target, scorer, head.num_classes, head.ignore_index)
    if not batch.valid.any():
        raise ValueError("target holds only padding, so there is no gradient to measure")
    leaves = [batch.hidden.requires_grad_(), head.weight.detach().to(dtype).requires_grad_()]
    bias = None if head.bias is None else head.bias.detach().to(dtype)
    scorer = scorer._replace(weight=leaves[1], bias=bias)
    proposal = head.proposal
    if isinstance(proposal, PredictedUnigram) and not proposal.counts.any():  # as a patch starts it
        proposal = PredictedUnigram(head.num_classes).start(
            batch.hidden[batch.valid.any(1)], scorer
        )
    scored = batch_for(proposal, batch, scorer)
    reduction = "sum" if head.reduction == "none" else head.reduction
    objective = head._objective()._replace(reduction=reduction, sparse=False)
    sampler = sampler_for(proposal, scored, head._scheme(), scorer.excluded)

    def gradients(sample: Sample | None) -> tuple[Tensor, ...]:
        return torch.autograd.grad(loss(batch, scorer, sample, objective), leaves)

    errors = [Errors(exact) for exact in gradients(None)]
    log_z = _log_z(batch, scorer, None, head.estimator)
    scalars = []
    for _ in range(draws):
        sample = sample_for(batch, sampler.draw(scored))
        for each, gradient in zip(errors, gradients(sample), strict=True):
            each.add(gradient)
        miss = (_log_z(batch, scorer, sample, head.estimator) - log_z).cpu().double()
        sizes = _sample_sizes(batch, scorer, sample)
        scalars.append([float(x.mean()) for x in (miss, miss**2, miss.expm1() ** 2, sizes)])
    means = map(sample_mean, torch.tensor(scalars, dtype=torch.float64).unbind(1))
    return GradientReport(errors[0].summary(), errors[1].summary(), *means)


@torch.no_grad()
def _log_z(batch: Batch, scorer: Scorer, sample: Sample | None, estimator: str) -> Tensor:
    """log Ẑ of the rows that have a target."""
    formula = ESTIMATORS["importance" if estimator == "importance" else "css"]
    sums = log_sums(as_problem(batch, scorer, sample, formula), sample, formula, sparse=False)
    return log_normaliser(sums, batch, formula)[batch.valid.any(1)]


@torch.no_grad()
def _sample_sizes(batch: Batch, scorer: Scorer, sample: Sample) -> Tensor:
    """(Σw)² / Σw² of each row that has a target. w² is the weight of twice the logit, under e²."""

    def log_sum(scorer: Scorer, sample: Sample) -> Tensor:
        formula = ESTIMATORS["importance"]
        sums = log_sums(as_problem(batch, scorer, sample, formula), sample, formula, sparse=False)
        return sums.log_sum.cpu().double()

    squared = Sample(
        shared=sample.shared._replace(expected_counts=sample.shared.expected_counts**2),
        rows=None if sample.rows is None else sample.rows.squared(),
    )
    log_sizes = 2 * log_sum(scorer, sample) - log_sum(scorer.doubled(), squared)
    return log_sizes.exp()[batch.valid.any(1).cpu()]
