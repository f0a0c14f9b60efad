"""A whole model's sampled steps, beside its exact one."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn

from .._core.devices import keeping_generators
from .._core.dtypes import sum_dtype
from .._sampling.sizes import EXACT_GRADIENT_SAMPLES, GRADIENT_SAMPLES, count_samples
from ..montecarlo import sample_mean
from ._errors import Errors, check_draws
from ._outputs import EXACT, Output, Recorder, Sizes, borrowed
from ._report import Comparison, Row, depends_on_m

_TIMED = 3  # exact steps


def compare(
    model: nn.Module,
    loss_fn: Callable[[], Tensor],
    num_samples: Sequence[int | str] | None = None,
    *,
    draws: int = 8,
) -> Comparison:
    """Print what sampling does to this model's loss, gradient and time on one batch, and return it.

    The model is measured in ``train()``, with its own options and proposal, and with the same
    dropout in every step. It is left as it was, and so are its gradients and the generator. It
    needs memory for four more copies of the trained parameters.

    Args:
        model: one that holds a ``SampledSoftmax``, a patched one, or one that could be patched.
        loss_fn: runs the model on one batch, always the same, and returns the loss.
        num_samples: the values of m. By default a few around ``"auto"``'s, and the model's own.
            If only exact values are read, as under TRL, a few values of k are tried instead.
        draws: steps for each row of the table, at least 3.

    Example:
        >>> model, input, target = nn.Linear(8, 1000), torch.randn(32, 8), torch.arange(32)
        >>> loss_fn = lambda: nn.functional.cross_entropy(model(input), target)
        >>> few, many, *thinned = compare(model, loss_fn, [10, 500]).rows  # doctest: +ELLIPSIS
            m   k ...
        >>> few.gradient_error.value > 10 * many.gradient_error.value
        True
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    if not callable(loss_fn):
        raise TypeError(
            f"loss_fn must be a function that gives the loss, got {type(loss_fn).__name__}"
        )
    check_draws(draws)
    steps = _Steps(model, loss_fn)
    with torch.inference_mode(False), torch.enable_grad(), borrowed(model, steps) as steps.outputs:
        report = _measure(steps, num_samples, draws)
    print(report)
    return report


def _sizes_to_try(
    output: Output, calls: list[str], given: Sequence[int | str] | None
) -> list[Sizes]:
    classes = output.classes
    own, k = output.sizes
    if given is None and not depends_on_m(calls):
        usual = EXACT_GRADIENT_SAMPLES
        return [Sizes(classes, x) for x in sorted({usual // 4, usual, 4 * usual, k or usual})]
    if given is None:
        usual = count_samples("auto", classes)
        live = count_samples(own or "all", classes)
        given = sorted(
            {max(1, usual // 16), max(1, usual // 4), usual, min(4 * usual, classes), live}
        )
    sizes = [
        count_samples(m, classes) for m in ([given] if isinstance(given, int | str) else given)
    ]
    unthinned = [Sizes(m, None) for m in sizes]
    thinned = [Sizes(m, k or _usual_k(m, classes)) for m in sizes]
    return unthinned + thinned


def _usual_k(num_samples: int, classes: int) -> int:
    return GRADIENT_SAMPLES if num_samples < classes else EXACT_GRADIENT_SAMPLES


def _check_calls(steps: "_Steps", output: Output) -> None:
    instead = "For h @ table.T or functional's losses, use a SampledSoftmax that shares the table"
    if not steps.inputs:
        raise ValueError(
            "loss_fn never calls the model's output layer in train(). Under TRL, call"
            f" patch(trainer) first. {instead}"
        )
    uses = [use for of_call in steps.uses.values() for use in of_call]
    if output.is_guessed and uses and all(use.startswith("all logits") for use in uses):
        raise ValueError(
            f"the widest nn.Linear, with {output.classes:,} outputs, may not be the output layer:"
            f" the loss needs {uses[0]}. If it is, patch it first. {instead}"
        )


def _measure(steps: "_Steps", num_samples: Sequence[int | str] | None, draws: int) -> Comparison:
    steps.warm_up()
    rest = statistics.median(steps.without_output_layer() for _ in range(_TIMED))
    calls = [", ".join(uses) for uses in steps.uses.values()]
    _check_calls(steps, largest := max(steps.outputs, key=lambda each: each.classes))
    tried = _sizes_to_try(largest, calls, num_samples)
    true_loss = steps.take(EXACT)[0]
    exact = steps.gradient()
    if not 0 < float(exact.norm()) < torch.inf:
        raise ValueError(
            f"the exact gradient has norm {float(exact.norm())}: nothing to compare with"
        )
    steps.take(None)
    timed = [steps.take(None) for _ in range(_TIMED)]
    if abs(timed[0][0] - timed[-1][0]) > 1e-3 * abs(true_loss) + 1e-6:
        raise ValueError("loss_fn gives another loss at each call: it must keep to one batch")
    exact_seconds = statistics.median(seconds for _, seconds in timed)
    rows = []

    for sizes in tried:
        errors = Errors(exact)
        found = []
        for draw in range(draws):
            found.append(steps.take(sizes, draw))
            errors.add(steps.gradient())
        losses, seconds = zip(*found, strict=True)
        measured = sample_mean(losses), errors.summary().mse, statistics.median(seconds)
        rows.append(Row(*sizes, *measured))  # type: ignore[arg-type]
    rest = min(rest, exact_seconds, *(row.seconds for row in rows))  # each has it, noise aside
    return Comparison(rows, true_loss, exact_seconds, 1 - rest / exact_seconds, calls)


class _Steps(Recorder):
    """Every step starts from the caller's generators, and leaves them so."""

    outputs: list[Output]

    def __init__(self, model: nn.Module, loss_fn: Callable[[], Tensor]) -> None:
        self.parameters = [each for each in model.parameters() if each.requires_grad]
        if not self.parameters:
            raise ValueError("the model has no parameter that is trained")
        self.loss_fn = loss_fn
        self.draw = 0
        self.takes_all = False
        self.devices = {each.device for each in self.parameters}
        self.uses: dict[object, dict[str, None]] = {}
        self.inputs: list[Tensor] = []
        self.is_recording = False
        self.entered = 0.0

    def take(self, sizes: Sizes | None, draw: int = 0) -> tuple[float, float]:
        """The loss, and the seconds."""
        for output in self.outputs:
            output.use(sizes)
        self.draw = draw
        classes = max(output.classes for output in self.outputs)
        self.takes_all = sizes is not None and sizes.num_samples == classes
        with self._step() as start:
            (loss := self._loss()).backward()
            return float(loss.detach()), self._now() - start

    def warm_up(self) -> None:
        """With the model's own options, as its first step may start a proposal."""
        with self._step():
            self._loss().backward()

    def without_output_layer(self) -> float:
        """The seconds up to its last call, and back from its inputs, with the model's options."""
        self.uses = {}
        self.inputs = []
        self.is_recording = True
        with self._step() as start:
            self._loss()
            self.is_recording = False
            inputs = [x for x in self.inputs if x.requires_grad]
            grads = [torch.ones_like(each) for each in inputs]
            ended = self._now()
            if inputs:
                torch.autograd.backward(inputs, grads)
            return self.entered - start + self._now() - ended

    def gradient(self) -> Tensor:
        first = self.parameters[0]
        grads = (
            torch.zeros_like(x) if x.grad is None else x.grad.to_dense() for x in self.parameters
        )
        return torch.cat(
            [each.flatten().to(first.device, sum_dtype(first.dtype)) for each in grads]
        )

    def enter(self, input: Tensor) -> None:
        if self.is_recording:
            self.entered = self._now()
            self.inputs.append(input)

    def note(self, call: object, use: str) -> None:
        if self.is_recording:
            self.uses.setdefault(call, {})[use] = None

    @contextlib.contextmanager
    def drawing(self) -> Iterator[None]:
        """The model's own random numbers go on alike, whatever the layer draws."""
        seed = int(torch.randint(1 << 62, (), device="cpu"))
        # The calls of a step share the seed of their thinning, but each has its own sample.
        seed = self.draw if self.takes_all else seed + self.draw
        with keeping_generators(self.devices, seed):
            yield

    @contextlib.contextmanager
    def _step(self) -> Iterator[float]:
        for each in self.parameters:
            each.grad = None
        with keeping_generators(self.devices):
            yield self._now()

    def _loss(self) -> Tensor:
        loss = self.loss_fn()
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
            given = tuple(loss.shape) if isinstance(loss, Tensor) else type(loss).__name__
            raise ValueError(f"loss_fn must give one number that has a gradient, got {given}")
        return loss

    def _now(self) -> float:
        for device in self.devices - {torch.device("cpu")}:
            torch.accelerator.synchronize(device)
        return time.perf_counter()
