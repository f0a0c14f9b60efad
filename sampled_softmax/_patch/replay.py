"""The real logits, for whatever has no rule.

All tensors that stem from one call of the layer are computed at once and in order, by the calls
that were put off, so that views, copies and later writes act as they would have.

Each then stands for its ``value``, whose graph is torch's own. But an ``autograd.Function`` takes a
tensor without asking it, so the tensor has a node too, which passes such a gradient on.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._torch import private
from .calls import Call
from .origin import Autocast, Origin, computed_once
from .weight import TooLateError


class Step(NamedTuple):
    """A call that has been put off, with the modes that it was made in."""

    call: Call
    autocast: Autocast
    grad: bool
    which: int | None = None  # among several results

    def run(self, *args: Any) -> Tensor:
        with torch.inference_mode(False), torch.set_grad_enabled(self.grad), self.autocast.again():
            result: Tensor = self.call.function(*args, **self.call.kwargs)
        return result if self.which is None else result[self.which]


class Deferred(Tensor):
    """It has a shape and a dtype, but no memory."""

    replay: "Replay"
    steps: list[Step]  # the one that makes it, and then those that write to it
    node: Any  # the grad_fn that we gave it, or None if it has no gradient
    value: Tensor
    version: tuple[int, int]  # the value's, when it was computed
    sizes: tuple[int, ...] | None  # until then


class Replay:
    def __init__(self, origin: Origin) -> None:
        self.origin, self.made = origin, list[weakref.ref[Deferred]]()
        self.hooks: list[Callable[..., Any]] = []  # FSDP's, which only mark when backward begins
        self.computed_for: str | None = None
        self.is_written = False
        # Whether a reduction has been served: with a gradient, and in a checkpointed function
        self.is_passed_by = self.is_checkpointed = False

    def add(self, kind: type[Deferred], step: Step, *layout: Any) -> Any:
        """``layout`` is a shape, a dtype and a device."""
        with torch.set_grad_enabled(step.grad):
            made: Deferred = _Replayed.apply((kind, *layout), self, step, *step.call.args)  # type: ignore[no-untyped-call]
        made.replay, made.steps, made.node, made.sizes = (
            self,
            [step],
            own(made, "grad_fn"),
            layout[0],
        )
        self.made.append(weakref.ref(made))
        return made

    def living(self) -> list[Deferred]:
        return [each for reference in self.made if (each := reference()) is not None]

    def compute(self, operation: str) -> None:
        if self.computed_for is not None:
            return
        self.origin.weight.check(operation)
        self.origin.layer.warn(cannot_speed_up(f"{operation} needs all its logits"))
        self.origin.layer.observer.note(self.origin, f"all logits for {operation}")
        for each in (living := self.living()):
            first, *in_place = each.steps
            with computed_once():
                value = first.run(*map(value_of, first.call.args))
                for step in in_place:
                    step.run(value, *step.call.args[1:])
            each.value, each.sizes = self.hooked(value), None
        for each in living:
            if each.node is None and each.value.requires_grad:  # by detach_
                each.value = each.value.detach()
            each.version = private.version_of(each.value)
        self.computed_for = operation

    def hooked(self, result: Tensor) -> Tensor:
        for hook in self.hooks if result.requires_grad else ():
            result.register_hook(hook)
        return result

    def outlast_step(self, result: Tensor) -> None:
        """Logits that are still held in ``result``'s backward pass may be read after the
        optimizer's step, so the weight is copied then. A sampled loss costs less than that copy."""
        weight = self.origin.weight.first
        if not (result.requires_grad and weight.requires_grad):
            return
        if self.origin.options.takes_all(len(weight)):
            result.register_hook(functools.partial(_keep_weight, weakref.ref(self)))

    def join_graphs(self) -> None:
        """From now on a Function's gradient goes into the values' graph, and so meets its hooks."""
        for each in self.living():
            value = value_of(each)
            with private.without_torch_function(), torch.enable_grad():
                each.detach_()
                if value.requires_grad:
                    _Joined.apply(each, value)  # type: ignore[no-untyped-call]
            each.node = own(each, "grad_fn")

    def check_unwritten(self) -> None:
        if self.is_written or any(x.version != private.version_of(x.value) for x in self.living()):
            raise RuntimeError(
                "a patched layer's logits were both written in place and given to an"
                " autograd.Function: write to a copy, or unpatch the model"
            )


def _keep_weight(reference: "weakref.ref[Replay]", _: Tensor) -> None:
    replay = reference()
    if replay is not None and replay.living() and replay.computed_for is None:
        with contextlib.suppress(TooLateError):  # a later read will raise it
            replay.origin.weight.keep("backward")


def cannot_speed_up(cause: str) -> str:
    return (
        f"sampled_softmax.patch cannot speed up this layer: {cause}. The result is nn.Linear's."
        " docs/patch.md lists the usual causes."
    )


def value_of(given: Any) -> Any:
    if not isinstance(given, Deferred):
        return given
    if (node := own(given, "grad_fn")) is not given.node:  # an autograd.Function returned it
        given.node = node
        with torch.enable_grad():
            given.value = _Returned.apply(given, [given.value])  # type: ignore[no-untyped-call]
        given.version = private.version_of(given.value)
    return given.value


def own(deferred: Deferred, name: str) -> Any:
    """The attribute of the tensor itself, and not of its value."""
    with private.without_torch_function():
        return getattr(deferred, name)


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layout: Any, replay: Replay, step: Step, *_: Any) -> Tensor:
        ctx.set_materialize_grads(False)
        ctx.replay, ctx.step, ctx.is_watched = replay, step, False
        ctx.register_hook = ctx.register_prehook = _refuse_hook
        return private.tensor_without_memory(*layout)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        needs, has_graph = ctx.needs_input_grad[3:], torch.is_grad_enabled()
        if grads[0] is None:
            return (None,) * len(ctx.needs_input_grad)
        if ctx.is_watched:
            raise RuntimeError(
                "the gradient of a patched layer's logits was asked for after an autograd.Function"
                " had taken them: call retain_grad() on them first"
            )
        ctx.replay.compute("an autograd.Function")
        ctx.replay.check_unwritten()
        with torch.enable_grad():
            given = zip(map(value_of, ctx.step.call.args), needs, strict=True)
            args = [_as_input(each, has_graph) if needed else each for each, needed in given]
        inputs = [each for each, needed in zip(args, needs, strict=True) if needed]
        result = ctx.step.run(*args)
        found = iter(torch.autograd.grad(result, inputs, grads, None, has_graph, allow_unused=True))
        return None, None, None, *(next(found) if needed else None for needed in needs)


def _refuse_hook(_: Any) -> None:
    raise RuntimeError(
        "a hook on the grad_fn of a patched layer's logits would never be called, since the loss's"
        " gradient passes them by. Use logits.register_hook, or call logits.retain_grad() first"
    )


def _as_input(value: Tensor, has_graph: bool) -> Tensor:
    return (
        value.view_as(value)
        if has_graph and value.requires_grad
        else value.detach().requires_grad_()
    )


class _Returned(torch.autograd.Function):
    """The value, with the gradient that a Function has given its tensor."""

    @staticmethod
    def forward(ctx: Any, deferred: Tensor, value: list[Tensor]) -> Tensor:
        return value[0].detach()

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor, None]:
        return grads[0], None


class _Joined(torch.autograd.Function):
    """Gives the tensor its value's gradient, in place."""

    @staticmethod
    def forward(ctx: Any, deferred: Deferred, value: Tensor) -> Tensor:
        ctx.mark_dirty(deferred)
        ctx.set_materialize_grads(False)
        ctx.replay = deferred.replay
        return deferred

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[None, Tensor | None]:
        if grads[0] is not None:
            ctx.replay.check_unwritten()
        return None, grads[0]
