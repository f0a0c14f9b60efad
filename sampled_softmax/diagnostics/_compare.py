"""A whole model's sampled steps, beside its exact one."""

import contextlib
import statistics
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._patch import trl
from .._patch.model import is_trainer
from .._sampling.sizes import EXACT_GRADIENT_SAMPLES, GRADIENT_SAMPLES, count_samples
from ..montecarlo import sample_mean
from ._errors import Errors, check_draws
from ._outputs import EXACT, Output, Sizes, borrowed
from ._report import Comparison, Row, depends_on_m
from ._steps import Steps
from ._trainer import loss_of_first_batch

_TIMED = 3  # exact steps


def compare(
    model: Any,
    loss_fn: Callable[[], Tensor] | None = None,
    num_samples: Sequence[int | str] | None = None,
    *,
    draws: int = 8,
) -> Comparison:
    """Print what sampling does to this model's time, memory and gradient, on one batch.

    The model is measured in ``train()``, with its own options and proposal, and with the same
    dropout in every step. It is left as it was, and so are its gradients and the generator. It
    needs memory for four more copies of the trained parameters. Progress goes to standard error.

    Args:
        model: one that is patched or could be, or one that holds a ``SampledSoftmax``. Or a trainer
            of Transformers or TRL, with its first batch.
        loss_fn: runs the model on one batch, always the same, and returns the loss. A trainer needs
            none.
        num_samples: the values of m, for a sampled loss. By default ``patch`` is tried with a few
            values of k, and a model that has a sampled loss with a few values of m.
        draws: steps for each row of the table, at least 3.

    Returns:
        A ``Comparison``, whose text is what was printed.

    Example:
        >>> model, input, target = nn.Linear(8, 10_000), torch.randn(32, 8), torch.arange(32)
        >>> loss_fn = lambda: nn.functional.cross_entropy(model(input), target)
        >>> compare(model, loss_fn).recommended_gradient_samples  # doctest: +ELLIPSIS
            m     k ...
        64
    """
    check_draws(draws)
    trainer = model if is_trainer(model) else None
    others = []
    if trainer is not None:
        model = trainer.model
        others = trl.other_models(trainer)
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module or a trainer, got {type(model).__name__}")
    if not (callable(loss_fn) or (loss_fn is None and trainer is not None)):
        raise TypeError(
            f"loss_fn must be a function that gives the loss, got {type(loss_fn).__name__}"
        )

    steps = Steps(model)
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.callback(_show_progress, "")
        steps.outputs = stack.enter_context(borrowed(model, others, steps))
        steps.loss_fn = loss_fn or stack.enter_context(loss_of_first_batch(trainer))
        report = _measure(steps, num_samples, draws)
    print(report)
    return report


def _show_progress(text: str) -> None:
    """On one line, which the next call writes over."""
    print(f"\r{text:<50}\r", end="", file=sys.stderr, flush=True)


def _sizes_to_try(
    output: Output, calls: list[str], given: Sequence[int | str] | None
) -> list[Sizes]:
    classes = output.classes
    own_m, own_k = output.sizes
    auto = count_samples("auto", classes)
    if given is None and (own_m is None or not depends_on_m(calls)):
        usual = EXACT_GRADIENT_SAMPLES
        tried = [Sizes(classes, k) for k in sorted({usual // 4, usual, 4 * usual, own_k or usual})]
        if depends_on_m(calls) and auto < classes:
            tried.append(Sizes(auto, None))
        return tried
    if given is None:
        around = {max(1, auto // 16), max(1, auto // 4), auto, min(4 * auto, classes)}
        given = sorted(around | {count_samples(own_m or "all", classes)})
    if isinstance(given, int | str):
        given = [given]
    sizes = [count_samples(m, classes) for m in given]
    unthinned = [Sizes(m, None) for m in sizes]
    thinned = [Sizes(m, own_k or _usual_k(m, classes)) for m in sizes]
    return unthinned + thinned


def _usual_k(num_samples: int, classes: int) -> int:
    return GRADIENT_SAMPLES if num_samples < classes else EXACT_GRADIENT_SAMPLES


def _check_calls(steps: Steps, output: Output) -> None:
    instead = "For h @ table.T or functional's losses, use a SampledSoftmax that shares the table"
    if not steps.inputs:
        raise ValueError(
            "loss_fn never calls the model's output layer in train(). Under TRL, give"
            f" compare the trainer. {instead}"
        )
    uses = [use for of_call in steps.uses.values() for use in of_call]
    if output.is_guessed and uses and all(use.startswith("all logits") for use in uses):
        raise ValueError(
            f"the widest nn.Linear, with {output.classes:,} outputs, may not be the output layer:"
            f" the loss needs {uses[0]}. If it is, patch it first. {instead}"
        )


def _measure(steps: Steps, num_samples: Sequence[int | str] | None, draws: int) -> Comparison:
    _show_progress("compare: the full softmax")
    steps.warm_up()
    rest = statistics.median(steps.without_output_layer() for _ in range(_TIMED))
    calls = [", ".join(uses) for uses in steps.uses.values()]
    largest = max(steps.outputs, key=lambda each: each.classes)
    _check_calls(steps, largest)
    tried = _sizes_to_try(largest, calls, num_samples)
    true_loss = steps.take(EXACT)[0]
    exact = steps.gradient()
    if not 0 < float(exact.norm()) < torch.inf:
        raise ValueError(
            f"the exact gradient has norm {float(exact.norm())}: nothing to compare with"
        )
    steps.peak_bytes(None)  # which also warms it up
    exact_peak_bytes = steps.peak_bytes(None)
    timed = [steps.take(None) for _ in range(_TIMED)]
    if abs(timed[0][0] - timed[-1][0]) > 1e-3 * abs(true_loss) + 1e-6:
        raise ValueError("loss_fn gives another loss at each call: it must keep to one batch")
    exact_seconds = statistics.median(seconds for _, seconds in timed)

    rows = []
    for number, sizes in enumerate(tried, 1):
        peak_bytes = steps.peak_bytes(sizes)
        errors = Errors(exact)
        taken = []
        for draw in range(draws):
            _show_progress(f"compare: row {number} of {len(tried)}, step {draw + 1} of {draws}")
            taken.append(steps.take(sizes, draw))
            errors.add(steps.gradient())
        losses, seconds = zip(*taken, strict=True)
        assert isinstance(sizes.num_samples, int)
        rows.append(
            Row(
                num_samples=sizes.num_samples,
                gradient_samples=sizes.gradient_samples,
                loss=sample_mean(losses),
                gradient_error=errors.summary().mse,
                seconds=statistics.median(seconds),
                peak_bytes=peak_bytes,
            )
        )
    rest = min(rest, exact_seconds, *(row.seconds for row in rows))  # each has it, noise aside
    return Comparison(
        rows=rows,
        true_loss=true_loss,
        exact_seconds=exact_seconds,
        output_share=1 - rest / exact_seconds,
        calls=calls,
        exact_peak_bytes=exact_peak_bytes,
        num_classes=largest.classes,
    )
