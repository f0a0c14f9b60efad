"""Logits that are computed only for an operation that is neither a view nor a reduction."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.dtypes import matmul_dtype, sum_dtype
from .._sampling.replay import is_a_repeat
from .._torch import private
from .calls import Call, Function, NeedsLogits, functions, name_of, only_if, table
from .formula import Formula, of_layer
from .origin import Autocast, Layer, Origin
from .reductions import REDUCTIONS
from .replay import Deferred, Replay, Step, own, value_of
from .views import COMMUTING, DETACHING, IN_PLACE, VIEWS
from .weight import TooLateError


class DeferredLogits(Deferred):
    formula: Formula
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
        run = torch.compiler.disable(_call) if torch.compiler.is_compiling() else _call
        return run(func, tuple(args), kwargs or {})

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """Only what passes by the method above comes here, and autograd has already noted it."""
        args, kwargs = _replaced((args, kwargs or {}), lambda x: _read(x, str(func)).detach())
        return func(*args, **kwargs)


def deferred(layer: Layer, hidden: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """``F.linear(hidden, weight, bias)``."""
    dtype, (hidden, bias) = matmul_dtype(hidden, weight), _as_they_are_now((hidden, bias))
    origin, wide = (
        Origin(layer, hidden, weight),
        None if bias is None else bias.to(sum_dtype(bias.dtype)),
    )
    step = Step(Call(F.linear, (hidden, origin.weight.first, bias), {}), origin.autocast, True)
    return _new(Replay(origin), of_layer(hidden, len(weight), wide, dtype), step, is_copy=True)


def _new(replay: Replay, f: Formula, step: Step, is_copy: bool) -> Tensor:
    logits: DeferredLogits = replay.add(DeferredLogits, step, f.shape(), f.dtype, f.rows.device)
    logits.formula, logits.is_copy = f, is_copy
    return logits


def _call(function: Function, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    found: list[DeferredLogits] = []
    _replaced((args, kwargs), found.append)
    if not found:
        raise TypeError(
            f"{name_of(function)} cannot take a patched layer's logits in this container"
        )
    places = [place for place, each in enumerate(args) if isinstance(each, DeferredLogits)]
    if len(places) == len(found) and found[0].replay.computed_for is None and "out" not in kwargs:
        call = Call(function, args, kwargs, places[0])
        for rules, serve in ((_QUESTIONS, _answered), (VIEWS, _viewed), (REDUCTIONS, _reduced)):
            if function in rules:
                with contextlib.suppress(NeedsLogits), _for_later_gradients():
                    return serve(found, call)
    return _on_real_logits(found, Call(function, args, kwargs))


@contextlib.contextmanager
def _for_later_gradients() -> Iterator[None]:
    """What is made in inference mode could not serve a later call that has gradients."""
    grad = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(grad):
        yield


def _answered(found: list[DeferredLogits], call: Call) -> Any:
    only_if(len(found) == 1 and not call.place)
    with private.without_torch_function():
        return _QUESTIONS[call.function](found[0], call)


def _viewed(found: list[DeferredLogits], call: Call) -> Any:
    logits, replay, f = found[0], found[0].replay, found[0].formula
    only_if(not call.place or call.function in COMMUTING)
    grad = torch.is_grad_enabled() and call.function not in DETACHING
    # A formula has one gradient for all its parts, or none.
    learning: list[bool] = []
    _replaced((call.args, call.kwargs), lambda x: learning.append(x.requires_grad), _is_operand)
    only_if(all(x.replay is replay and _learns(x) == _learns(logits) for x in found))
    only_if(_learns(logits) or not (grad and any(learning)))

    result = VIEWS[call.function](f, call._replace(args=_replaced(call.args, lambda x: x.formula)))
    if result is f:
        return logits
    args, kwargs = _as_they_are_now((call.args, call.kwargs))
    step = Step(Call(call.function, args, kwargs), Autocast.now(replay.origin.hidden), grad)
    if call.function in IN_PLACE:
        assert isinstance(result, Formula)
        return _written(found, step, result)
    # A result without a gradient may be kept past the optimizer's step. DDP clones every result.
    if not grad and call.function not in _CLONE:
        replay.origin.weight.keep(name_of(call.function))
    if isinstance(result, Formula):
        return _new(
            replay, result, step, result.rows.untyped_storage() is not f.rows.untyped_storage()
        )
    return tuple(_new(replay, x, step._replace(which=i), False) for i, x in enumerate(result))


def _written(found: list[DeferredLogits], step: Step, result: Formula) -> Tensor:
    """Only if no other tensor can see the write, and autograd would."""
    logits, replay = found[0], found[0].replay
    only_if(len(found) == 1 and logits.is_copy and replay.living()[-1] is logits)
    only_if(step.grad or logits.node is None)
    logits.steps.append(step._replace(call=step.call._replace(args=(None, *step.call.args[1:]))))
    logits.formula, replay.is_written = result._replace(rows=logits.formula.rows), True
    return logits


def _reduced(found: list[DeferredLogits], call: Call) -> Any:
    logits, replay = found[0], found[0].replay
    only_if(len(found) == 1 and not call.place)
    with torch.set_grad_enabled(_learns(logits)), replay.origin.layer.observer.drawing():
        result = REDUCTIONS[call.function](replay.origin, logits.formula, call)
    first = result[0] if isinstance(result, tuple) else result
    replay.is_passed_by |= replay.hooked(first).requires_grad
    replay.outlast_step(first)
    replay.is_checkpointed |= private.saved_tensors_hooks(True) is not None and not is_a_repeat()
    return result


def _learns(logits: DeferredLogits) -> bool:
    """A Function gives its results a grad_fn of its own, of which no formula knows."""
    only_if(own(logits, "grad_fn") is logits.node)
    return logits.node is not None and torch.is_grad_enabled()


def _on_real_logits(found: list[DeferredLogits], call: Call) -> Any:
    name = name_of(call.function)
    watched = found if call.function in _WATCHING else ()
    if call.function in (torch.autograd.grad, torch.autograd.backward):
        watched = [*filter(_is_deferred, call.argument(1, "inputs") or ())]
    # Older versions of torch do not tell the tensor of backward(inputs=...), but mark it.
    is_missed = call.function in _GRAD and own(found[0], "retains_grad")
    if is_missed or any(each.replay.is_passed_by for each in watched):
        raise TooLateError(
            f"{name} came too late for a patched layer's logits: the loss was taken without them,"
            " and its gradient passes them by. Call retain_grad() on them before the loss"
        )
    for replay in (each.replay for each in found):
        if replay.is_checkpointed and replay.computed_for is not None and is_a_repeat():
            raise RuntimeError(
                f"{replay.computed_for} computed a patched layer's logits after a checkpointed"
                " function had done without them, so its second run would differ: do that first"
            )
    try:
        args, kwargs = _replaced((call.args, call.kwargs), lambda each: _read(each, name))
    except TooLateError:
        if name != "__repr__":
            raise
        return f"<logits of shape {tuple(found[0].shape)}, which were never computed>"
    for each in watched:
        if hasattr(each.node, "is_watched"):
            each.node.is_watched = True
    result = call.function(*args, **kwargs)
    if call.function in _WATCHING or call.function in _SWITCHING:
        found[0].replay.join_graphs()
    return result


def _read(logits: DeferredLogits, operation: str) -> Tensor:
    logits.replay.compute(operation)
    return value_of(logits)  # type: ignore[no-any-return]


def _hook_of_fsdp(logits: DeferredLogits, call: Call) -> Any:
    only_if(private.is_fsdp_hook(hook := call.argument(1, "hook")))
    logits.replay.hooks.append(hook)
    return call.on(logits)


def _detached_in_place(logits: DeferredLogits, call: Call) -> Tensor:
    _learns(logits)
    logits.replay.origin.weight.keep(name_of(call.function))
    call.on(logits)
    logits.node = None
    return logits


_QUESTIONS: dict[Function, Callable[[DeferredLogits, Call], Any]] = table(
    {
        lambda logits, call: call.on(logits): (
            "dim ndim ndimension numel nelement __len__ dtype element_size itemsize nbytes layout"
            " is_floating_point is_complex device get_device is_cpu is_cuda is_mps is_meta"
            " is_sparse is_nested is_quantized requires_grad is_leaf grad_fn _base _is_view"
        ),
        lambda logits, call: call.on(logits.formula.one_value()): (
            "new_zeros new_ones new_full new_empty new_tensor"
        ),
        lambda logits, call: call.on(logits.formula.rows): "is_contiguous",
        _hook_of_fsdp: "register_hook",
        _detached_in_place: "detach_",
    }
)
_CLONE, _GRAD, _WATCHING = map(functions, ("clone", "grad", "retain_grad register_hook"))
_SWITCHING = {*functions("requires_grad_ detach_"), Tensor.requires_grad.__set__}  # type: ignore[attr-defined]


def _is_deferred(value: Any) -> bool:
    return isinstance(value, DeferredLogits)


def _is_operand(value: Any) -> bool:
    return torch.is_tensor(value) and not _is_deferred(value)


def _as_they_are_now(arguments: Any) -> Any:
    """The caller may write to them afterwards, or switch their gradients off."""
    return _replaced(arguments, Tensor.clone, _is_operand)


def _replaced(
    value: Any, by: Callable[[Any], Any], chosen: Callable[[Any], bool] = _is_deferred
) -> Any:
    if type(value) in (tuple, list):
        return type(value)(_replaced(each, by, chosen) for each in value)
    if type(value) is dict:
        return {key: _replaced(each, by, chosen) for key, each in value.items()}
    if type(value) is slice:
        return slice(*_replaced((value.start, value.stop, value.step), by, chosen))
    return by(value) if chosen(value) else value
