"""The tensor that a patched layer returns. It gives each call to its rule, if there is one."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.dtypes import matmul_dtype, sum_dtype
from .._sampling.checkpointing import is_a_repeat
from .._torch import private
from .calls import Call, NeedsLogits, found_in, functions, only_if, replaced
from .expression import Expression, of_layer
from .layer_call import Autocast, Layer, LayerCall
from .materialize import Deferred, DeferredCall, Materializer, own, value_of
from .rules import ATTRIBUTES, REDUCTIONS, VIEWS
from .transform import Transform
from .weight import TooLateError

_CLONE = functions("clone")
_READS_GRAD = functions("grad")
_ASKS_FOR_GRAD = functions("retain_grad", "register_hook")
_SWITCHES_GRAD = functions("requires_grad_", "detach_") | {Tensor.requires_grad.__set__}  # type: ignore[attr-defined]


class DeferredLogits(Deferred):
    is_copy: bool  # or it may share memory with the logits that it was made from

    # torch.compile can trace these two. Otherwise it would stop in the midst of
    # logits.view(-1, logits.size(-1)), and compile the rest again at every step.
    @property
    def shape(self) -> torch.Size:  # type: ignore[override]
        return self.value.shape if self.sizes is None else torch.Size(self.sizes)

    def size(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[dim]

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return private.uncompiled(_dispatch)(func, tuple(args), kwargs or {})

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """Only what passes by the method above comes here, and autograd has already noted it."""
        args, kwargs = replaced(
            (args, kwargs or {}), _is_deferred, lambda each: _real(each, str(func)).detach()
        )
        return func(*args, **kwargs)


def deferred(
    layer: Layer, hidden: Tensor, weight: Tensor, bias: Tensor | None, learns: bool
) -> Tensor:
    """``F.linear(hidden, weight, bias)``. ``learns`` says whether that would have a gradient."""
    with _outside_inference_mode():
        return _deferred(layer, hidden, weight, bias, learns)


def _deferred(
    layer: Layer, hidden: Tensor, weight: Tensor, bias: Tensor | None, learns: bool
) -> Tensor:
    dtype = matmul_dtype(hidden, weight)
    hidden, bias = _as_they_are_now((hidden, bias))
    if not learns:  # no backward pass will tell when the weight is about to change
        weight = weight.to(dtype, copy=True)
    source = LayerCall(layer, hidden, weight, learns)
    transform = Transform(
        num_classes=len(weight),
        classes=range(len(weight)),
        bias=None if bias is None else bias.to(sum_dtype(bias.dtype)),
    )
    expression = of_layer(source, hidden.shape[:-1], transform, dtype)
    call = Call(F.linear, (hidden, source.weight.values, bias), {})
    step = DeferredCall(call=call, autocast=source.autocast, grad_enabled=learns)
    return _new(Materializer(), expression, step, is_copy=True)


def _dispatch(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    call = Call(function, args, kwargs)
    operands: list[DeferredLogits] = found_in((args, kwargs), _is_deferred)
    if not operands:
        raise TypeError(f"{call.name()} cannot take a patched layer's logits in this container")
    positions = [position for position, each in enumerate(args) if _is_deferred(each)]
    are_positional = len(positions) == len(operands) and "out" not in kwargs
    if are_positional and all(each.materializer.materialized_for is None for each in operands):
        call = call._replace(position=positions[0])
        # Indexing is a view or a reduction, depending on the index.
        for rules, serve in ((ATTRIBUTES, _attribute), (VIEWS, _view), (REDUCTIONS, _reduction)):
            if function in rules:
                with contextlib.suppress(NeedsLogits), _outside_inference_mode():
                    return serve(operands, call)
    return _on_real_logits(operands, call)


@contextlib.contextmanager
def _outside_inference_mode() -> Iterator[None]:
    """What is made in inference mode could not serve a later call that has gradients."""
    grad_enabled = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(grad_enabled):
        yield


def _attribute(operands: list[DeferredLogits], call: Call) -> Any:
    only_if(len(operands) == 1 and call.position == 0)
    with private.without_torch_function():
        return ATTRIBUTES[call.function](operands[0], call)


def _view(operands: list[DeferredLogits], call: Call) -> Any:
    view = VIEWS[call.function]
    logits = operands[0]
    grad_enabled = torch.is_grad_enabled() and not view.detaches
    only_if(call.position == 0 or view.commutes)
    args, kwargs = _as_they_are_now((call.args, call.kwargs))
    call = call._replace(args=args, kwargs=kwargs)
    call_on_expressions = _with_expressions(call)
    given = call_on_expressions.args[call.position]
    if grad_enabled and not given.learns:  # an expression has one gradient for all its parts
        others = found_in((call.args, call.kwargs), _is_other_tensor)
        only_if(not any(each.requires_grad for each in others))

    result = view.rule(given, call_on_expressions)
    if result is given:  # torch too would return the tensor itself
        return logits

    materializer = _joined(operands)
    step = DeferredCall(
        call=call,
        autocast=Autocast.now(given.source.hidden),
        grad_enabled=grad_enabled,
    )
    if view.in_place:
        assert isinstance(result, Expression)
        only_if(len(operands) == 1)
        return _write(logits, step, result)
    # A result without a gradient may be kept past the optimizer's step. DDP clones every result.
    if not grad_enabled and call.function not in _CLONE:
        for source in given.sources():
            source.weight.keep_copy(call.name())
    if isinstance(result, Expression):
        is_copy = result.rows.untyped_storage() is not logits.expression.rows.untyped_storage()
        return _new(materializer, result, step, is_copy)
    return tuple(
        _new(materializer, part, step._replace(result_index=index), is_copy=False)
        for index, part in enumerate(result)
    )


def _with_expressions(call: Call) -> Call:
    """As a rule gets it: each deferred tensor is its expression."""

    def expression_of(logits: DeferredLogits) -> Expression:
        # A Function gives its results a grad_fn of its own, of which no expression knows.
        only_if(own(logits, "grad_fn") is logits.node)
        return logits.expression._replace(
            learns=logits.node is not None and torch.is_grad_enabled()
        )

    return call._replace(args=replaced(call.args, _is_deferred, expression_of))


def _joined(operands: list[DeferredLogits]) -> Materializer:
    materializer = operands[0].materializer
    for other in operands[1:]:
        if other.materializer is not materializer:
            materializer.take_in(other.materializer)
    return materializer


def _new(
    materializer: Materializer, expression: Expression, step: DeferredCall, is_copy: bool
) -> Tensor:
    logits: DeferredLogits = materializer.add(DeferredLogits, expression, step)
    logits.is_copy = is_copy
    return logits


def _write(logits: DeferredLogits, step: DeferredCall, result: Expression) -> Tensor:
    """Only if no other tensor can see the write, and autograd would. A copy shares no memory with
    an earlier tensor, and a later one may be a view of it."""
    only_if(logits.is_copy and logits.materializer.living()[-1] is logits)
    only_if(step.grad_enabled or logits.node is None)
    step = step._replace(call=step.call._replace(args=(None, *step.call.args[1:])))
    logits.materializer.add_write(logits, result._replace(rows=logits.expression.rows), step)
    return logits


def _reduction(operands: list[DeferredLogits], call: Call) -> Any:
    only_if(call.position == 0)
    call = _with_expressions(call)
    expressions = [each for each in call.args if isinstance(each, Expression)]
    only_if(all(each.masks_fully() for each in expressions))
    learns = any(each.learns for each in expressions)
    with torch.set_grad_enabled(learns), expressions[0].source.layer.observer.drawing():
        result = REDUCTIONS[call.function](expressions[0], call)

    values = result[0] if isinstance(result, tuple) else result
    is_checkpointed = private.saved_tensors_hooks(True) is not None and not is_a_repeat()
    for logits in operands:
        materializer = logits.materializer
        materializer.add_hooks(values)
        for source in logits.expression.sources():
            materializer.outlast_optimizer_step(source, values)
        materializer.was_bypassed |= values.requires_grad
        materializer.was_bypassed_in_checkpoint |= is_checkpointed
    return result


def _on_real_logits(operands: list[DeferredLogits], call: Call) -> Any:
    name = call.name()
    watched = _whose_gradient_is_asked(operands, call)
    _check_in_time(operands, watched, call)
    try:
        args, kwargs = replaced(
            (call.args, call.kwargs), _is_deferred, lambda each: _real(each, name)
        )
    except TooLateError:
        if name != "__repr__":
            raise
        return f"<logits of shape {tuple(operands[0].shape)}, which were never computed>"
    for each in watched:
        if hasattr(each.node, "is_watched"):
            each.node.is_watched = True
    versions = [private.version_of(each.value) for each in operands]
    result = call.function(*args, **kwargs)
    if call.function in _ASKS_FOR_GRAD | _SWITCHES_GRAD:
        operands[0].materializer.join_graphs()
    for each, version in zip(operands, versions, strict=True):
        if private.version_of(each.value) != version:
            each.materializer.join_graphs()
    return result


def _whose_gradient_is_asked(operands: list[DeferredLogits], call: Call) -> list[DeferredLogits]:
    if call.function in (torch.autograd.grad, torch.autograd.backward):
        return found_in(call.argument(1, "inputs"), _is_deferred)
    return operands if call.function in _ASKS_FOR_GRAD else []


def _check_in_time(
    operands: list[DeferredLogits], watched: list[DeferredLogits], call: Call
) -> None:
    # Older versions of torch do not tell the tensor of backward(inputs=...), but mark it.
    is_missed = call.function in _READS_GRAD and own(operands[0], "retains_grad")
    if is_missed or any(each.materializer.was_bypassed for each in watched):
        raise TooLateError(
            f"{call.name()} came too late for a patched layer's logits: the loss was taken without"
            " them, and its gradient passes them by. Call retain_grad() on them before the loss"
        )
    for each in operands:
        operation = each.materializer.materialized_for
        if operation is not None and each.materializer.was_bypassed_in_checkpoint and is_a_repeat():
            raise RuntimeError(
                f"{operation} computed a patched layer's logits after a checkpointed function had"
                " done without them, so its second run would differ: do that first"
            )


def _real(logits: DeferredLogits, operation: str) -> Tensor:
    logits.materializer.materialize(operation)
    value: Tensor = value_of(logits)
    return value


def _is_deferred(argument: Any) -> bool:
    return isinstance(argument, DeferredLogits)


def _is_other_tensor(argument: Any) -> bool:
    return torch.is_tensor(argument) and not _is_deferred(argument)


def _as_they_are_now(arguments: Any) -> Any:
    """The caller may write to them afterwards, or switch their gradients off."""
    return replaced(arguments, _is_other_tensor, Tensor.clone)
