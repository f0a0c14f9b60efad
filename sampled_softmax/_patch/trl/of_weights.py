"""Our functions for those of TRL's that take hidden states and a weight.

Each has the patched layer, and then TRL's arguments by their names in its versions 1.14 to 1.20.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._core.batch import as_batch
from ..._core.sparsity import expect_sparse_gradients
from ..._kernels import dispatch
from ..._loss.divergence import Model, as_model, check_vocabularies, divergences
from ..._loss.smoothing import logit_sums
from ..._loss.statistics import LogProbs, statistics
from ..._sampling.offsets import draw_for_step
from ..linear import Forward, weight_obstacle

_IGNORED = -100


class LeftToTrl(Exception):
    """Its text says why."""


def _model(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    temperature: float,
    scale: float,
    softcap: float | None,
) -> Model:
    if hasattr(weight, "full_tensor"):  # FSDP2's, which TRL's function gathers too
        weight = weight.full_tensor()
        bias = None if bias is None else bias.full_tensor()  # type: ignore[attr-defined]
    cause = weight_obstacle(weight)
    if cause is not None:
        raise LeftToTrl(cause)
    if scale <= 0:
        raise LeftToTrl("the logits' scale is not positive")
    if not hidden.is_cpu and dispatch.kernel(hidden.device) == "torch":
        raise LeftToTrl("without our Triton kernels, TRL's own is faster on this device")
    if not torch.is_autocast_enabled(hidden.device.type):
        weight = weight.to(hidden.dtype)
    return as_model(hidden, weight, bias, temperature, scale, softcap)


def _gradient_samples(layer: Forward, model: Model, use: str) -> int | None:
    layer.observer.enter(model.hidden)
    layer.observer.note(object(), f"exact {use} for TRL")
    if not torch.is_grad_enabled():
        return None
    if layer.options.sparse:
        expect_sparse_gradients(model.scorer)
    return layer.options.exact_gradient_samples(len(model.scorer.weight))


def _statistics(layer: Forward, model: Model, targets: Tensor) -> LogProbs:
    batch = as_batch(model.hidden, targets, model.scorer, len(model.scorer.weight), _IGNORED)
    draw = draw_for_step(_gradient_samples(layer, model, "log-probabilities"))
    return statistics(batch, model.scorer, draw, layer.options.sparse)[0]


def log_prob_function(
    layer: Forward,
    *,
    weight: Tensor,
    bias: Tensor | None,
    targets: Tensor,
    temperature: float,
    chunk_size: int,
    final_logit_softcapping: float | None,
    logit_scale: float,
    hidden: Tensor | None = None,
    last_hidden: Tensor | None = None,  # its name up to 1.14
    outputs: tuple[str, ...] | None = None,  # from 1.15 on
    support_ids: Tensor | None = None,
    score_ids: Tensor | tuple[()] | None = (),  # from 1.17 on, and with it a sixth result
) -> tuple[Tensor | None, ...]:
    if support_ids is not None or isinstance(score_ids, Tensor):
        raise LeftToTrl("it cannot take support_ids or score_ids")
    hidden = last_hidden if hidden is None else hidden
    assert hidden is not None
    model = _model(hidden, weight, bias, temperature, logit_scale, final_logit_softcapping)
    values = _statistics(layer, model, targets)
    if outputs is None:
        return values.log_probs, values.entropy

    log_sum_of_squares = None
    mean_logits = None
    with torch.no_grad():
        if "log_sum_sq_probs" in outputs:
            batch = as_batch(hidden, targets, model.scorer, len(weight), _IGNORED)
            doubled, _ = statistics(batch, model.scorer.doubled(), None)
            log_sum_of_squares = doubled.logsumexp - 2 * values.logsumexp
        if "mean_logits" in outputs:
            mean_logits = logit_sums(hidden, model.scorer, None) / len(weight)
    results = (
        values.log_probs,
        values.entropy if "entropy" in outputs else None,
        log_sum_of_squares,
        mean_logits,
        values.argmax == targets if "is_top1" in outputs else None,
    )
    return (*results, None) if score_ids is None else results


def _cross_entropy_loss(
    layer: Forward,
    *,
    hidden_states: Tensor,
    lm_head_weight: Tensor,
    chunk_size: int,
    labels: Tensor,
    shift_labels: Tensor | None,
    num_items_in_batch: Tensor | int | None,
    logit_scale: float,
    final_logit_softcapping: float | None,
    lm_head_bias: Tensor | None,
) -> tuple[Tensor, ...]:
    """The loss, the right predictions, the sum of the entropies, and the targets that count."""
    if shift_labels is None:
        hidden_states = hidden_states[..., :-1, :]
        shift_labels = labels[..., 1:]
    is_counted = shift_labels != _IGNORED
    targets = shift_labels[is_counted]
    model = _model(
        hidden_states[is_counted],
        lm_head_weight,
        lm_head_bias,
        temperature=1.0,
        scale=logit_scale,
        softcap=final_logit_softcapping,
    )
    values = _statistics(layer, model, targets)
    loss = _mean(-values.log_probs, num_items_in_batch)
    right = (values.argmax == targets).sum().float()
    return loss, right, values.entropy.detach().sum(), is_counted.sum()


def _divergence_loss(
    layer: Forward,
    *,
    student_hidden_states: Tensor,
    teacher_hidden_states: Tensor,
    student_lm_head_weight: Tensor,
    teacher_lm_head_weight: Tensor,
    completion_mask: Tensor,
    beta: float,
    num_items_in_batch: Tensor | int | None,
    student_lm_head_bias: Tensor | None,
    teacher_lm_head_bias: Tensor | None,
    student_logit_scale: float,
    teacher_logit_scale: float,
    student_final_logit_softcapping: float | None,
    teacher_final_logit_softcapping: float | None,
    temperature: float,
    chunk_size: int | None = None,
) -> tuple[Tensor, ...]:
    """The loss, the sum of the student's entropies, and the rows that count."""
    is_counted = completion_mask != 0
    student = _model(
        student_hidden_states[is_counted],
        student_lm_head_weight,
        student_lm_head_bias,
        temperature,
        student_logit_scale,
        student_final_logit_softcapping,
    )
    teacher = _model(
        teacher_hidden_states[is_counted],
        teacher_lm_head_weight,
        teacher_lm_head_bias,
        temperature,
        teacher_logit_scale,
        teacher_final_logit_softcapping,
    )
    check_vocabularies(student.scorer.weight, teacher.scorer.weight)
    found = divergences(
        student,
        teacher,
        num_classes=len(student.scorer.weight),
        beta=beta,
        gradient_samples=_gradient_samples(layer, student, "divergence"),
        sparse=layer.options.sparse,
    )
    return _mean(found.values, num_items_in_batch), found.student_entropy.sum(), is_counted.sum()


def _mean(losses: Tensor, num_items_in_batch: Tensor | int | None) -> Tensor:
    if num_items_in_batch is None:
        return losses.sum() / max(1, len(losses))
    return losses.sum() / torch.as_tensor(num_items_in_batch).to(losses.device)


OF_WEIGHTS: dict[str, Callable[..., Any]] = {
    "_chunked_cross_entropy_loss": _cross_entropy_loss,
    "_chunked_divergence_loss": _divergence_loss,
}
