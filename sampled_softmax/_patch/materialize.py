"""The real logits, for whatever has no rule.

All tensors that stem from one call of the layer are computed at once and in order, by the calls
that were put off, so that views, copies and later writes act as they would have.

Each then stands for its ``value``, whose graph is torch's own. But an ``autograd.Function`` takes a
tensor without asking it, so the tensor has a node too, which passes such a gradient on. So there
are two graphs that lead to the layer's operands:

    hidden, weight ← F.linear ← div ← …             the values', for torch's own functions
    hidden, weight ← _DeferredNode ← _DeferredNode  the deferred tensors', for a Function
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
from .expression import Expression
from .layer_call import Autocast, LayerCall, computed_once
from .weight import TooLateError

_WRITTEN_LATER = (
    "a patched layer's logits were written in place after an autograd.Function had taken them:"
    " write to a copy, or unpatch the model"
)


class DeferredCall(NamedTuple):
    """A call that has been put off, with the modes that it was made in."""

    call: Call
    autocast: Autocast
    grad_enabled: bool
    result_index: int | None = None  # if the call has several results

    def run(self, *args: Any) -> Tensor:
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(self.grad_enabled),
            self.autocast.again(),
        ):
            result: Tensor = self.call.function(*args, **self.call.kwargs)
        return result if self.result_index is None else result[self.result_index]


class Deferred(Tensor):
    """It has a shape and a dtype, but no memory."""

    expression: Expression
    materializer: "Materializer"
    steps: list[DeferredCall]  # the one that makes it, and then those that write to it
    node: Any  # the grad_fn that we gave it, or None if it has no gradient
    sizes: tuple[int, ...] | None  # its shape, until it is materialized
    value: Tensor  # from then on
    version: tuple[int, int]  # the value's, when it was computed


class Materializer:
    """The deferred tensors of one call of a layer, and of calls that were combined with it."""

    def __init__(self) -> None:
        self.tensors: list[weakref.ref[Deferred]] = []
        self.hooks: list[Callable[..., Any]] = []  # FSDP's, which only mark when backward begins
        self.scaled_inputs: list[Tensor] = []  # those that have DeepSpeed's hook
        self.materialized_for: str | None = None  # the operation that needed the logits
        self.merged_into: Materializer | None = None
        # Whether a reduction has done without the logits: with a gradient, and while checkpointed
        self.was_bypassed = False
        self.was_bypassed_in_checkpoint = False

    def add(self, kind: type[Deferred], expression: Expression, step: DeferredCall) -> Any:
        """A new tensor, which ``step`` would make."""
        with torch.set_grad_enabled(step.grad_enabled):
            plan = _Plan(kind=kind, expression=expression, materializer=self, step=step)
            tensor: Deferred = _DeferredNode.apply(plan, *step.call.args)  # type: ignore[no-untyped-call]
        tensor.expression = expression
        tensor.materializer = self
        tensor.steps = [step]
        tensor.node = own(tensor, "grad_fn")
        tensor.sizes = expression.shape()
        self.tensors.append(weakref.ref(tensor))
        return tensor

    def add_write(self, tensor: Deferred, expression: Expression, step: DeferredCall) -> None:
        """``step`` would write to the tensor. It lacks that argument, which it would keep alive."""
        if tensor.node is not None:
            with private.without_torch_function():
                _DeferredWrite.apply(tensor, step, *step.call.args[1:])  # type: ignore[no-untyped-call]
            tensor.node = own(tensor, "grad_fn")
        tensor.steps.append(step)
        tensor.expression = expression

    def take_in(self, other: "Materializer") -> None:
        """So far, neither has a tensor that depends on the other's."""
        for tensor in other.living():
            tensor.materializer = self
        self.tensors = other.tensors + self.tensors
        self.hooks = list(dict.fromkeys(other.hooks + self.hooks))
        self.was_bypassed |= other.was_bypassed
        self.was_bypassed_in_checkpoint |= other.was_bypassed_in_checkpoint
        other.merged_into = self

    def current(self) -> "Materializer":
        return self if self.merged_into is None else self.merged_into.current()

    def living(self) -> list[Deferred]:
        """Those that have not been freed, in the order in which they were made."""
        tensors = [reference() for reference in self.tensors]
        living = [each for each in tensors if each is not None]
        self.tensors = [weakref.ref(each) for each in living]
        return living

    def sources(self) -> list[LayerCall]:
        return list(dict.fromkeys(each.expression.source for each in self.living()))

    def materialize(self, operation: str) -> None:
        if self.materialized_for is not None:
            return
        for source in self.sources():
            source.weight.check(operation)
        for source in self.sources():
            if source.learns:  # without a gradient there was no time to be saved
                source.layer.warn(cannot_speed_up(f"{operation} needs all its logits"))
                source.note(f"all logits for {operation}")
        living = self.living()
        for tensor in living:
            with computed_once():
                value = _computed(tensor.steps)
            self.add_hooks(value)
            tensor.value = value
            tensor.sizes = None
        for tensor in living:
            if tensor.node is None and tensor.value.requires_grad:  # by detach_
                tensor.value = tensor.value.detach()
            tensor.version = private.version_of(tensor.value)
        self.materialized_for = operation

    def add_hooks(self, result: Tensor) -> None:
        if result.requires_grad:
            for hook in self.hooks:
                result.register_hook(hook)

    def outlast_optimizer_step(self, source: LayerCall, result: Tensor) -> None:
        """Logits that are still held in ``result``'s backward pass may be read after the
        optimizer's step, so the weight is copied then. A sampled loss costs less than that copy."""
        weight = source.weight.values
        is_trained = result.requires_grad and weight.requires_grad
        if is_trained and source.options.takes_all(len(weight)):
            # Every other tensor of the source holds its first.
            first = next(each for each in self.living() if each.expression.source is source)
            result.register_hook(functools.partial(_copy_weight_if_needed, weakref.ref(first)))

    def join_graphs(self) -> None:
        """From now on a Function's gradient goes into the values' graph, and so meets its hooks."""
        for tensor in self.living():
            value = value_of(tensor)
            with private.without_torch_function(), torch.enable_grad():
                tensor.detach_()
                if value.requires_grad:
                    _GradientToValue.apply(tensor, value)  # type: ignore[no-untyped-call]
            tensor.node = own(tensor, "grad_fn")

    def check_unwritten(self) -> None:
        if any(each.version != private.version_of(each.value) for each in self.living()):
            raise RuntimeError(_WRITTEN_LATER)


def _computed(steps: list[DeferredCall]) -> Tensor:
    first, *writes = steps
    value = first.run(*map(value_of, first.call.args))
    for write in writes:
        write.run(value, *write.call.args[1:])
    return value


def _copy_weight_if_needed(reference: "weakref.ref[Deferred]", _: Tensor) -> None:
    logits = reference()
    if logits is not None and logits.materializer.materialized_for is None:
        with contextlib.suppress(TooLateError):  # a later read will raise it
            logits.expression.source.weight.keep_copy("backward")


def cannot_speed_up(cause: str) -> str:
    return (
        f"sampled_softmax.patch cannot speed up this layer: {cause}. The result is nn.Linear's."
        " docs/patch.md lists the usual causes."
    )


def value_of(argument: Any) -> Any:
    """What a materialized tensor stands for. Any other argument stands for itself."""
    if not isinstance(argument, Deferred):
        return argument
    node = own(argument, "grad_fn")
    if node is not argument.node:  # an autograd.Function returned it
        argument.node = node
        with torch.enable_grad():
            argument.value = _GradientToDeferred.apply(argument, [argument.value])  # type: ignore[no-untyped-call]
        argument.version = private.version_of(argument.value)
    return argument.value


def own(deferred: Deferred, name: str) -> Any:
    """The attribute of the tensor itself, and not of its value."""
    with private.without_torch_function():
        return getattr(deferred, name)


class _Plan(NamedTuple):
    kind: type[Deferred]
    expression: Expression
    materializer: Materializer
    step: DeferredCall


class _DeferredNode(torch.autograd.Function):
    """A deferred tensor's node. Only an ``autograd.Function`` that took the tensor reaches it."""

    @staticmethod
    def forward(ctx: Any, plan: _Plan, *_: Any) -> Tensor:
        _start_node(ctx, plan.materializer, plan.step)
        expression = plan.expression
        return private.tensor_without_memory(
            plan.kind, expression.shape(), expression.dtype, expression.rows.device
        )

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        if grads[0] is None:
            return (None,) * len(ctx.needs_input_grad)
        _materialize_for_node(ctx)
        with torch.enable_grad():
            args = [value_of(each) for each in ctx.step.call.args]
        return None, *_gradients(ctx.step.run, args, ctx.needs_input_grad[1:], grads[0])


class _DeferredWrite(torch.autograd.Function):
    """The same, once a write to the tensor has been put off."""

    @staticmethod
    def forward(ctx: Any, tensor: Deferred, step: DeferredCall, *_: Any) -> Tensor:
        _start_node(ctx, tensor.materializer, step)
        ctx.earlier_steps = list(tensor.steps)
        ctx.mark_dirty(tensor)
        return tensor

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        if grads[0] is None:
            return (None,) * len(ctx.needs_input_grad)
        _materialize_for_node(ctx)

        def written(before: Tensor, *others: Any) -> Tensor:
            with torch.enable_grad():
                value = before.clone()
            ctx.step.run(value, *others)
            return value

        args = [_computed(ctx.earlier_steps), *ctx.step.call.args[1:]]
        needs_grad = True, *ctx.needs_input_grad[2:]
        of_before, *of_others = _gradients(written, args, needs_grad, grads[0])
        return of_before, None, *of_others


def _start_node(ctx: Any, materializer: Materializer, step: DeferredCall) -> None:
    ctx.set_materialize_grads(False)
    ctx.materializer = materializer
    ctx.step = step
    ctx.is_watched = False  # whether the user has since asked for the tensor's gradient
    ctx.register_hook = _refuse_hook
    ctx.register_prehook = _refuse_hook


def _materialize_for_node(ctx: Any) -> None:
    if ctx.is_watched:
        raise RuntimeError(
            "the gradient of a patched layer's logits was asked for after an autograd.Function"
            " had taken them: call retain_grad() on them first"
        )
    materializer = ctx.materializer.current()
    materializer.materialize("an autograd.Function")
    materializer.check_unwritten()


def _gradients(
    run: Callable[..., Tensor], args: list[Any], needs_grad: tuple[bool, ...], grad: Tensor
) -> list[Tensor | None]:
    """A step runs once more, on its arguments' values, for torch to differentiate it."""
    create_graph = torch.is_grad_enabled()
    positions = [position for position, needed in enumerate(needs_grad) if needed]
    with torch.enable_grad():
        for position in positions:
            args[position] = _as_input(args[position], create_graph)
    inputs = [args[position] for position in positions]
    found = torch.autograd.grad(
        run(*args), inputs, grad, create_graph=create_graph, allow_unused=True
    )
    by_position = dict(zip(positions, found, strict=True))
    return [by_position.get(position) for position in range(len(args))]


def _refuse_hook(_: Any) -> None:
    raise RuntimeError(
        "a hook on the grad_fn of a patched layer's logits would never be called, since the loss's"
        " gradient passes them by. Use logits.register_hook, or call logits.retain_grad() first"
    )


def _as_input(value: Tensor, create_graph: bool) -> Tensor:
    if create_graph and value.requires_grad:
        return value.view_as(value)
    return value.detach().requires_grad_()


class _GradientToDeferred(torch.autograd.Function):
    """The value, whose gradient goes to the node that a Function has given the deferred tensor."""

    @staticmethod
    def forward(ctx: Any, deferred: Tensor, value: list[Tensor]) -> Tensor:
        return value[0].detach()

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor, None]:
        return grads[0], None


class _GradientToValue(torch.autograd.Function):
    """Makes the deferred tensor, in place, pass its gradient on to its value."""

    @staticmethod
    def forward(ctx: Any, deferred: Deferred, value: Tensor) -> Tensor:
        ctx.mark_dirty(deferred)
        ctx.set_materialize_grads(False)
        ctx.value = value
        ctx.version = private.version_of(value)
        return deferred

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[None, Tensor | None]:
        if grads[0] is not None and private.version_of(ctx.value) != ctx.version:
            raise RuntimeError(_WRITTEN_LATER)
        return None, grads[0]
