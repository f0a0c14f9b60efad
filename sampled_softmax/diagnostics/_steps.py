"""Taking the same step again and again, under other options."""

import contextlib
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from .._core.devices import keeping_generators
from .._core.dtypes import sum_dtype
from .._patch.layer_call import Observer
from .._torch.peak_memory import PeakMemory
from ._outputs import Output, Sizes


class Steps(Observer):
    """Every step starts from the caller's generators, and leaves them so."""

    outputs: list[Output]
    loss_fn: Callable[[], Tensor]

    def __init__(self, model: nn.Module) -> None:
        self.parameters = [each for each in model.parameters() if each.requires_grad]
        if not self.parameters:
            raise ValueError("the model has no parameter that is trained")
        self.draw = 0
        self.takes_all = False
        self.devices = {each.device for each in self.parameters}
        self.uses: dict[object, dict[str, None]] = {}
        self.inputs: list[Tensor] = []
        self.is_recording = False
        self.entered = 0.0
        self.memory = PeakMemory()

    def take(self, sizes: Sizes | None, draw: int = 0) -> tuple[float, float]:
        """The loss, and the seconds."""
        for output in self.outputs:
            output.use(sizes)
        self.draw = draw
        classes = max(output.classes for output in self.outputs)
        self.takes_all = sizes is not None and sizes.num_samples == classes
        with self._step() as start:
            loss = self._loss()
            loss.backward()
            return float(loss.detach()), self._now() - start

    def peak_bytes(self, sizes: Sizes | None) -> int:
        """Of a step, beyond the parameters and with their gradients."""
        self._drop_gradients()
        self.memory.restart()
        with self.memory:
            self.take(sizes)
        return self.memory.peak_bytes()

    def warm_up(self) -> None:
        """With the model's own options, as its first step may start a proposal."""
        with self._step(), self.memory:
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
        self._drop_gradients()
        with keeping_generators(self.devices):
            yield self._now()

    def _drop_gradients(self) -> None:
        for each in self.parameters:
            each.grad = None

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
