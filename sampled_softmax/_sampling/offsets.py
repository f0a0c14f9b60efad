"""Where the points lie that thin the gradient of exact values.

A loss such as DPO's subtracts one text's log-probability from another's, and their rows nearly
cancel. The noise must cancel with them, so a row's offset is a hash of its target: equal rows keep
equal classes, and near rows mostly do. The two texts may come in separate calls, so all calls share
the hash's seed until a backward pass has used it.
"""

import weakref
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.devices import finest_dtype
from .._kernels.records import Thinning
from .._torch import private
from .sampler import draw_uniform

_NO_BACKWARD_PASS = -1  # torch's id outside of one
_SIGNS = 8  # of a hidden state's first numbers. Few, so that near rows mostly have the same


@dataclass
class _Seed:
    """A key's offset is (slope × key + intercept) mod 1. Both are uniform, so each offset is
    uniform, and those of two keys are independent."""

    slope: float
    intercept: float
    initial_seed: int  # torch's. After another manual_seed, no call depends on an earlier one
    draws: "weakref.WeakSet[Draw]"  # those that a graph still holds
    is_from_repeat: bool
    used_by: int | None = None  # the first backward pass that reached it

    def serves(self, backward_pass: int) -> bool:
        if self.initial_seed != torch.initial_seed():
            return False
        if backward_pass == _NO_BACKWARD_PASS:
            return self.used_by is None and len(self.draws) > 0
        return self.used_by in (None, backward_pass)  # checkpointing is repeating a call

    def use_in(self, backward_pass: int) -> None:
        if self.used_by is None:
            self.used_by = backward_pass


_latest: _Seed | None = None


class Draw:
    """One call's k points a row."""

    def __init__(self, gradient_samples: int, seed: _Seed) -> None:
        self.gradient_samples = gradient_samples
        self.seed = seed

    def thinning(self, batch: Batch) -> Thinning:
        keys = _keys(batch).to(finest_dtype(batch.hidden))
        offsets = keys.mul_(self.seed.slope).frac_().add_(self.seed.intercept).frac_()
        return Thinning(self.gradient_samples, offsets)

    def lasts_until_backward(self, result: Tensor) -> None:
        """Later calls share the seed until ``result`` gets its gradient, or its graph is freed."""
        if result.requires_grad:
            self.seed.draws.add(self)
            result.register_hook(self._on_gradient)

    def _on_gradient(self, _: Tensor) -> None:
        self.seed.use_in(private.backward_pass_id())
        # The call's first run drew nothing, and checkpointing has put the generator back since.
        # Without a draw here, every step might get this same seed.
        if self.seed.is_from_repeat:
            torch.rand((), device="cpu")


def draw_for_step(gradient_samples: int | None) -> Draw | None:
    """Each call takes two numbers from torch's generator on the CPU, whether or not it needs them.
    So a call that checkpointing repeats leaves the generator where it did the first time."""
    global _latest
    if gradient_samples is None:
        return None
    with private.outside_selective_checkpointing():
        slope, intercept = draw_uniform(1, 2, torch.empty(0, device="cpu"))[0].tolist()
    seed = _latest
    backward_pass = private.backward_pass_id()
    is_repeat = backward_pass != _NO_BACKWARD_PASS
    if seed is None or not seed.serves(backward_pass):
        seed = _latest = _Seed(slope, intercept, torch.initial_seed(), weakref.WeakSet(), is_repeat)
    if is_repeat:
        seed.use_in(backward_pass)
    return Draw(gradient_samples.__index__(), seed)


def _keys(batch: Batch) -> Tensor:
    """(N, 1). A row has no target if, say, its logsumexp is read first. Then its key is made of
    signs, or all such rows would share one offset and a large batch would not average the noise."""
    signs = batch.hidden[:, :_SIGNS] > 0
    bits = torch.arange(signs.shape[1], device=signs.device)
    return batch.target.where(batch.valid, (signs.long() << bits).sum(1, keepdim=True))
