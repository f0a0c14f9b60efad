"""Logits that are computed only if something other than a cross-entropy needs them."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.dtypes import matmul_dtype, sum_dtype
from .._torch import private
from . import formula
from .formula import Call, Formula
from .operands import Autocast, Operands, TooLateError


class Layer(Protocol):
    """What deferred logits need of the layer that made them."""

    def loss(self, origin: "Origin", f: Formula, call: Call) -> Tensor | None: ...
    def warn(self, cause: str) -> None: ...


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


class Origin:
    """One call of the layer. All logits that stem from it are computed at once and in order, by the
    calls that were put off, so that views, copies and later writes act as they would have."""

    def __init__(self, layer: Layer, hidden: Tensor, weight: Tensor) -> None:
        self.layer, self.hidden, self.weight = layer, hidden, weight
        self.autocast, self.operands = Autocast.now(hidden), Operands()
        self.logits: list[weakref.ref[DeferredLogits]] = []
        self.hooks: list[Callable[..., Any]] = []  # FSDP's, which only mark when backward begins
        self.is_computed = self.is_written = self.has_loss = False

    def compute(self, operation: str) -> None:
        if self.is_computed:
            return
        self.operands.check(operation)
        self.layer.warn(f"{operation} needs all its logits")
        for logits in self.living():
            first, *in_place = logits.steps
            # A checkpointed function that reads them would not compute them in its second run.
            with private.outside_checkpointing(), private.outside_selective_checkpointing():
                value = first.run(*map(_value_of, first.call.args))
                for step in in_place:
                    step.run(value, *step.call.args[1:])
            logits.value, logits.version = self.hooked(value), private.version_of(value)
            logits.sizes = None
        self.is_computed = True

    def living(self) -> list["DeferredLogits"]:
        return [each for reference in self.logits if (each := reference()) is not None]

    def hooked(self, result: Tensor) -> Tensor:
        for hook in self.hooks if result.requires_grad else ():
            result.register_hook(hook)
        return result


class DeferredLogits(Tensor):
    """It has a shape and a dtype, but no memory. Once computed, ``value`` takes every call."""

    origin: Origin
    formula: Formula
    steps: list[Step]  # the one that makes it, and then those that write to it
    node: Any  # the grad_fn that it was made with
    is_copy: bool  # or it may share memory with the logits that it was made from
    value: Tensor
    version: tuple[int, int]  # the value's, when it was computed
    sizes: tuple[int, ...] | None  # until then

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
    hidden = hidden.clone()  # the caller may write to it
    numbers = torch.arange(hidden.shape[:-1].numel(), device=hidden.device)
    rows = numbers.repeat_interleave(2).view(*hidden.shape[:-1], 2)
    f = Formula(rows, hidden.dim() - 1, len(weight), matmul_dtype(hidden, weight), bias)
    call = Call("linear", F.linear, (hidden, weight, bias), {}, 0)
    return _new(Origin(layer, hidden, weight), f, call, is_copy=True)


def _new(origin: Origin, f: Formula, call: Call, is_copy: bool, which: int | None = None) -> Tensor:
    step = _noted(origin, call, which)
    logits: DeferredLogits = _Deferred.apply(f, origin, step, *call.args)  # type: ignore[no-untyped-call]
    logits.origin, logits.formula, logits.steps, logits.is_copy = origin, f, [step], is_copy
    logits.node, logits.sizes = _own(logits, "grad_fn"), f.shape()
    origin.logits.append(weakref.ref(logits))
    return logits


def _noted(origin: Origin, call: Call, which: int | None = None) -> Step:
    _replaced((call.args, call.kwargs), origin.operands.add, _is_operand)
    return Step(call, Autocast.now(origin.hidden), torch.is_grad_enabled(), which)


_WITHOUT_VALUES = set(
    "dim ndim ndimension numel nelement __len__ dtype element_size itemsize nbytes"  # noqa: SIM905
    " is_floating_point is_complex device get_device is_cpu is_cuda is_meta layout is_sparse"
    " is_nested is_quantized requires_grad is_leaf grad_fn _base".split()
)


def _call(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    name = getattr(func, "__name__", str(func))
    name = func.__self__.__name__ if name in ("__get__", "__set__") and len(args) == 1 else name
    found: list[DeferredLogits] = []
    _replaced((args, kwargs), found.append)
    places = [place for place, each in enumerate(args) if isinstance(each, DeferredLogits)]
    if len(found) == len(places) == 1 and not found[0].origin.is_computed:
        call = Call(name, func, args, kwargs, places[0])
        if (result := _without_computing(found[0], call)) is not NotImplemented:
            return result
    if not found:  # in a container of another kind
        raise TypeError(f"{name} cannot take a patched layer's logits in this container")
    asked = args[1] if name == "grad" and len(args) > 1 else ()  # torch.autograd.grad's inputs
    asked = found if name in ("retain_grad", "register_hook") else asked
    if any(_is_deferred(each) and each.origin.has_loss for each in asked):
        raise TooLateError(
            f"{name} came too late for a patched layer's logits: their cross-entropy has been"
            " sampled, and its gradient passes them by. Call retain_grad() on them before the loss"
        )
    try:
        args, kwargs = _replaced((args, kwargs), lambda each: _read(each, name))
    except TooLateError:
        if name != "__repr__":
            raise
        return f"<logits of shape {tuple(found[0].shape)}, which were never computed>"
    return func(*args, **kwargs)


def _without_computing(logits: DeferredLogits, call: Call) -> Any:
    origin, f = logits.origin, logits.formula
    if call.name in _WITHOUT_VALUES:
        with private.without_torch_function():
            return call.on(logits)
    if (
        call.name in ("new_zeros", "new_ones", "new_full", "new_empty", "new_tensor")
        and not call.place
    ):
        return call.on(formula.one_logit(f))
    if call.name == "is_contiguous":
        return call.on(f.rows)
    if call.name == "register_hook" and private.is_fsdp_hook(call.args[1]):
        origin.hooks.append(call.args[1])
        with private.without_torch_function():
            return call.on(logits)
    # An autograd.Function runs without gradients, and then gives its results a grad_fn of its own.
    # DDP's copies all that a model returns, so a copy can still wait, but its formula is of no use.
    if logits.node is None or not torch.is_grad_enabled():
        return _new(origin, f, call, True) if call.name == "clone" else NotImplemented
    if call.name in ("cross_entropy", "nll_loss") and not call.place:
        # Autocast takes a loss in at least float32.
        dtype = sum_dtype(f.dtype) if torch.is_autocast_enabled(f.rows.device.type) else f.dtype
        with origin.autocast.again():
            loss = origin.layer.loss(origin, f, call)
        origin.has_loss |= loss is not None
        return NotImplemented if loss is None else origin.hooked(loss.to(f.rows.device, dtype))

    result = formula.after(f, call)
    if result is None:
        return NotImplemented
    if result is f:
        return logits
    if not isinstance(result, Formula):
        return tuple(_new(origin, each, call, False, i) for i, each in enumerate(result))
    if call.name not in formula.IN_PLACE:
        return _new(origin, result, call, formula.makes_a_copy(f, result))
    if call.place or not logits.is_copy or origin.logits[-1]() is not logits:
        return NotImplemented  # other logits might see the write
    logits.steps.append(_noted(origin, call._replace(args=(None, *call.args[1:]))))
    logits.formula, origin.is_written = result._replace(rows=f.rows), True
    return logits


def _read(logits: DeferredLogits, operation: str) -> Tensor:
    logits.origin.compute(operation)
    return _value_of(logits)  # type: ignore[no-any-return]


def _value_of(given: Any) -> Any:
    if not isinstance(given, DeferredLogits):
        return given
    if (node := _own(given, "grad_fn")) is not given.node:  # an autograd.Function returned it
        given.node = node
        with torch.enable_grad():
            given.value = _Computed.apply(given, [given.value])  # type: ignore[no-untyped-call]
        given.version = private.version_of(given.value)
    return given.value


def _own(logits: DeferredLogits, name: str) -> Any:
    with private.without_torch_function():
        return getattr(logits, name)


def _is_deferred(value: Any) -> bool:
    return isinstance(value, DeferredLogits)


def _is_operand(value: Any) -> bool:
    return torch.is_tensor(value) and not _is_deferred(value)


def _replaced(
    value: Any, by: Callable[[Any], Any], chosen: Callable[[Any], bool] = _is_deferred
) -> Any:
    if type(value) in (tuple, list):
        return type(value)(_replaced(each, by, chosen) for each in value)
    if type(value) is dict:
        return {key: _replaced(each, by, chosen) for key, each in value.items()}
    return by(value) if chosen(value) else value


class _Deferred(torch.autograd.Function):
    """A user's autograd.Function takes the logits as they are, and sends its gradient here."""

    @staticmethod
    def forward(ctx: Any, f: Formula, origin: Origin, step: Step, *_: Any) -> Tensor:
        ctx.set_materialize_grads(False)
        ctx.origin, ctx.step = origin, step
        return private.tensor_without_memory(DeferredLogits, f.shape(), f.dtype, f.rows.device)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        origin, needs = ctx.origin, ctx.needs_input_grad[3:]
        if grads[0] is None:
            return (None,) * len(ctx.needs_input_grad)
        origin.compute("an autograd.Function")
        if origin.is_written or any(
            x.version != private.version_of(x.value) for x in origin.living()
        ):
            raise RuntimeError(
                "a patched layer's logits were both written in place and given to an"
                " autograd.Function: write to a copy, or unpatch the model"
            )
        args = [
            _value_of(each).detach().requires_grad_() if needed else _value_of(each)
            for each, needed in zip(ctx.step.call.args, needs, strict=True)
        ]
        leaves = [each for each, needed in zip(args, needs, strict=True) if needed]
        found = iter(torch.autograd.grad(ctx.step.run(*args), leaves, grads, allow_unused=True))
        return None, None, None, *(next(found) if needed else None for needed in needs)


class _Computed(torch.autograd.Function):
    """The value, with the gradient that the deferred logits have."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, value: list[Tensor]) -> Tensor:
        return value[0].detach()

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor, None]:
        return grads[0], None
