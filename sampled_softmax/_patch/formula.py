"""What an operation does to logits, worked out without them."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

Function = Callable[..., Any]


class Formula(NamedTuple):
    """logit = capped((factor · h·w + bias) / temperature), as in ``Scorer``, for some rows h."""

    rows: Tensor  # their numbers, laid out as the logits would be if there were two classes
    dim: int  # of the classes
    classes: int
    dtype: torch.dtype
    bias: Tensor | None
    factor: Tensor | float | None = None
    temperature: float = 1.0
    softcap: float | None = None
    is_log_softmax: bool = False  # of those logits
    has_every_row: bool = True  # once, and in order

    def shape(self) -> tuple[int, ...]:
        return *self.rows.shape[: self.dim], self.classes, *self.rows.shape[self.dim + 1 :]

    def to(self, device: torch.device) -> "Formula":
        fields: list[Any] = [x.to(device) if isinstance(x, Tensor) else x for x in self]
        return Formula(*fields)


class Call(NamedTuple):
    """An operation whose argument at ``place`` is the logits."""

    name: str
    function: Function
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    place: int

    def on(self, tensor: Tensor) -> Any:
        args = *self.args[: self.place], tensor, *self.args[self.place + 1 :]
        return self.function(*args, **self.kwargs)

    def argument(self, place: int, name: str, default: Any = None) -> Any:
        return self.args[place] if len(self.args) > place else self.kwargs.get(name, default)


Result = Formula | tuple[Formula, ...] | None


def after(f: Formula, call: Call) -> Result:
    """The formula of the call's result, or None if only the logits themselves can give that."""
    rule = _RULES.get(call.name)
    if rule is None or "out" in call.kwargs or (call.place and rule not in (_scaled, _shifted)):
        return None
    try:
        return rule(f, call)
    except (
        RuntimeError,
        IndexError,
        TypeError,
        ValueError,
    ):  # the real call will say what is wrong
        return None


def makes_a_copy(f: Formula, result: Formula) -> bool:
    return result.rows.untyped_storage() is not f.rows.untyped_storage()


def one_logit(f: Formula) -> Tensor:
    return f.rows.new_zeros([1] * f.rows.dim(), dtype=f.dtype)


def _reshaped(f: Formula, call: Call) -> Result:
    """Each row stays whole if the classes keep a dimension, with as many rows before it."""
    result = call.on(torch.empty(f.shape(), dtype=f.dtype, device="meta"))
    before = math.prod(f.rows.shape[: f.dim])
    for dim, size in enumerate(result.shape):
        if (
            size == f.classes
            and math.prod(result.shape[:dim]) == before
            and result.dtype == f.dtype
        ):
            shape = *result.shape[:dim], 2, *result.shape[dim + 1 :]
            rows = f.rows.view(shape) if call.name == "view" else f.rows.reshape(shape)
            return f._replace(rows=rows, dim=dim)
    return None


def _moved(f: Formula, call: Call) -> Result:
    """The classes end up in the dimension whose size depends on their number."""

    def formula(of_two: Tensor, of_one: Tensor) -> Formula:
        (dim,) = (dim for dim, size in enumerate(of_two.shape) if size != of_one.shape[dim])
        return f._replace(rows=of_two, dim=dim, has_every_row=False)

    results = call.on(f.rows), call.on(f.rows.narrow(f.dim, 0, 1))
    return formula(*results) if torch.is_tensor(results[0]) else tuple(map(formula, *results))


def _cut(f: Formula, call: Call) -> Result:
    dim = call.argument(2 if call.name in ("split", "chunk") else 1, "dim", 0)
    return None if dim % f.rows.dim() == f.dim else _moved(f, call)


def _indexed(f: Formula, call: Call) -> Result:
    index = call.args[1] if type(call.args[1]) is tuple else (call.args[1],)
    widths = [_dimensions_taken(each) for each in index]
    start, rest = 0, f.rows.dim() - sum(widths)
    for each, width in zip(index, widths, strict=True):
        end = start + (rest if each is ... else width)
        takes_all = each is ... or (
            type(each) is slice and each.indices(f.classes) == (0, f.classes, 1)
        )
        if start <= f.dim < end and not takes_all:
            return None
        start = end
    return _moved(f, call)


def _dimensions_taken(index: Any) -> int:
    if index is None or index is ...:
        return 0
    if type(index) is Tensor:
        return index.dim() if index.dtype in (torch.bool, torch.uint8) else 1
    if type(index) in (int, slice) or (type(index) is list and set(map(type, index)) <= {int}):
        return 1
    raise TypeError("an index of another kind")


def _cast(f: Formula, call: Call) -> Result:
    """The formula itself stands for a cast that changes nothing, as the tensor itself would."""
    result = call.on(given := one_logit(f))
    if not torch.is_tensor(result) or not result.is_floating_point():
        return None
    if call.kwargs.get("memory_format", torch.preserve_format) != torch.preserve_format:
        return None
    if result is given:
        return f
    return f._replace(rows=f.rows.clone(), dtype=result.dtype).to(result.device)


def _copied(f: Formula, call: Call) -> Result:
    rows = call.on(f.rows)
    return f if rows is f.rows else f._replace(rows=rows)


def _operand(f: Formula, call: Call, most: int) -> tuple[Any, Formula]:
    """The other side of an arithmetic operation, if it has at most this many values, all along the
    classes. Also the formula of a copy of the logits in the result's dtype."""
    (other,) = (each for place, each in enumerate(call.args) if place != call.place)
    if call.kwargs or f.is_log_softmax:
        raise ValueError("another operation")
    if type(other) in (Tensor, torch.nn.Parameter):
        shape = [1] * (f.rows.dim() - other.dim()) + list(other.shape)
        fits = len(shape) == f.rows.dim() and other.numel() == shape[f.dim] in (1, most)
        if not fits or not other.is_floating_point():
            raise ValueError("an operand that differs between rows")
    elif isinstance(other, numbers.Real):  # numpy's too
        other = float(other)
    else:
        raise TypeError("an operand of another kind")
    logit = one_logit(f)
    with torch.no_grad():
        in_place = call.name in IN_PLACE
        dtype = f.dtype if in_place else call.on(logit).dtype
    return other, f._replace(rows=f.rows.clone(), dtype=dtype)


def _scaled(f: Formula, call: Call) -> Result:
    by, f = _operand(f, call, 1)
    divides = "div" in call.name
    if divides and (call.place or (not torch.is_tensor(by) and not by)):
        return None
    by = 1 / by if divides else by
    if not torch.is_tensor(by) and 1e-30 < by < 1e30:
        softcap = None if f.softcap is None else f.softcap * by
        return f._replace(temperature=f.temperature / by, softcap=softcap)
    if f.softcap is not None:
        return None
    by = by.reshape(()) if torch.is_tensor(by) else by
    factor = by if f.factor is None else f.factor * by
    return f._replace(factor=factor, bias=None if f.bias is None else f.bias * by)


def _shifted(f: Formula, call: Call) -> Result:
    by, f = _operand(f, call, f.classes)
    subtracts = "sub" in call.name
    if f.softcap is not None or (subtracts and call.place):
        return None
    by = by.flatten() if torch.is_tensor(by) else f.rows.new_full((1,), by, dtype=f.dtype)
    by = (by * (-f.temperature if subtracts else f.temperature)).expand(f.classes)
    return f._replace(bias=by if f.bias is None else f.bias + by)


def _capped(f: Formula, call: Call) -> Result:
    if f.softcap is not None or f.is_log_softmax:
        return None
    return f._replace(rows=f.rows.clone(), softcap=1.0)


def _log_softmax(f: Formula, call: Call) -> Result:
    if call.argument(1, "dim") % f.rows.dim() != f.dim:
        return None
    rows, dtype = f.rows.clone(memory_format=torch.contiguous_format), call.on(one_logit(f)).dtype
    return f._replace(rows=rows, dtype=dtype, is_log_softmax=True)


IN_PLACE = {"mul_", "div_", "__idiv__", "__itruediv__", "add_", "sub_", "tanh_"}
_NAMES = {
    _reshaped: "view reshape flatten unflatten squeeze unsqueeze",
    _moved: "transpose permute movedim moveaxis swapaxes swapdims t T mT",
    _cut: "narrow select index_select split chunk unbind",
    _indexed: "__getitem__",
    _cast: "to type type_as float double half bfloat16 cpu cuda",
    _copied: "contiguous clone",
    _scaled: "mul multiply div divide true_divide __truediv__ mul_ div_ __idiv__ __itruediv__",
    _shifted: "add sub subtract add_ sub_",
    _capped: "tanh tanh_",
    _log_softmax: "log_softmax",
}
_RULES = {name: rule for rule, names in _NAMES.items() for name in names.split()}
