"""The views that change values: scales, shifts, caps, masks and the softmax."""

import math
import numbers
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._core.dtypes import sum_dtype
from .calls import Call, attempt, functions, only_if
from .formula import NEGLIGIBLE, Formula, Kind, Scoring
from .layout import class_index, takes_all

_SATURATED = -20  # where tanh is −1, even in float64
_SIGMOID, _LOG_SOFTMAX, _EXP = (
    functions("sigmoid sigmoid_"),
    functions("log_softmax"),
    functions("exp"),
)
_PRODUCTS = {
    frozenset({Kind.PROB, Kind.LOGIT}): Kind.PROB_TIMES_LOGIT,
    frozenset({Kind.PROB, Kind.LOG_PROB}): Kind.PROB_TIMES_LOG_PROB,
}


def multiplied(f: Formula, call: Call) -> Formula:
    if isinstance(other := _other_side(call), Formula):
        return _product(f, other)
    return _scaled(_result_of(f, call), _per_class(f, other, 1))


def divided(f: Formula, call: Call) -> Formula:
    by = _per_class(f, _other_side(call), 1)
    only_if(not call.place and (torch.is_tensor(by) or by))
    return _scaled(_result_of(f, call), 1 / by)


def negated(f: Formula, call: Call) -> Formula:
    return _scaled(_result_of(f, call), -1.0)


def added(f: Formula, call: Call) -> Formula:
    by = _per_class(f, _other_side(call), len(f.scoring.classes))
    return _shifted(_result_of(f, call), by)


def subtracted(f: Formula, call: Call) -> Formula:
    by = _per_class(f, _other_side(call), len(f.scoring.classes))
    only_if(not call.place)
    return _shifted(_result_of(f, call), -by)


def capped(f: Formula, call: Call) -> Formula:
    """sigmoid(x) = (tanh(x / 2) + 1) / 2."""
    only_if(f.kind is Kind.LOGIT and f.scoring.softcap is None)
    f, is_sigmoid = _result_of(f, call), call.function in _SIGMOID
    s = _shift_in_bias(_scaled(f, 0.5) if is_sigmoid else f)
    if s.masked is not None:
        only_if(s.fill <= _SATURATED)
        bias = _bias_of(f, s).to(s.masked.device).masked_fill(s.masked, -math.inf)
        s = s._replace(bias=bias, masked=None)
    f = f._replace(scoring=s._replace(softcap=1.0))
    return _scaled(_shifted(f, 1.0), 0.5) if is_sigmoid else f


def filled(f: Formula, call: Call) -> Formula:
    mask = call.argument(1, "mask")
    only_if(type(mask) is Tensor and mask.dtype == torch.bool and mask.device == f.rows.device)
    only_if(_lies_along_classes(f, mask, len(f.scoring.classes)))
    f = f._replace(rows=f.rows.clone(memory_format=torch.contiguous_format))
    return _masked(f, mask.flatten().expand(len(f.scoring.classes)), call.argument(2, "value"))


def assigned(f: Formula, call: Call) -> Formula:
    index, place = class_index(f, call.args[1])
    only_if(place is not None and all(takes_all(x) for i, x in enumerate(index) if i != place))
    mask = f.rows.new_zeros(len(f.scoring.classes), dtype=torch.bool)
    attempt(mask.__setitem__, index[place or 0], True)
    return _masked(f, mask, call.args[2])


def normalised(f: Formula, call: Call) -> Formula:
    """``softmax`` and ``log_softmax``."""
    only_if(f.has_its_softmax() and f.is_class_dim(call.argument(1, "dim")))
    kind = Kind.LOG_PROB if call.function in _LOG_SOFTMAX else Kind.PROB
    rows = f.rows.clone(memory_format=torch.contiguous_format)
    return f._replace(rows=rows, dtype=call.on(f.one_value()).dtype, kind=kind)


def exp_or_log(f: Formula, call: Call) -> Formula:
    given, kind = (Kind.LOG_PROB, Kind.PROB)[:: 1 if call.function in _EXP else -1]
    only_if(f.kind is given and f.coefficient == 1)
    return _result_of(f, call)._replace(kind=kind)


def _other_side(call: Call) -> Any:
    only_if(len(call.args) == 2 and not call.kwargs)
    return call.args[1 - call.place]


def _result_of(f: Formula, call: Call) -> Formula:
    """A copy in the dtype that the call gives."""
    sizes = (x.shape for x in call.args if type(x) in (Tensor, nn.Parameter))
    with torch.no_grad():
        stand_in = f.one_value().expand(torch.broadcast_shapes([1] * f.rows.dim(), *sizes))
        return f._replace(rows=f.rows.clone(), dtype=call.on(stand_in.contiguous()).dtype)


def _lies_along_classes(f: Formula, operand: Tensor, most: int) -> bool:
    shape = [1] * (f.rows.dim() - operand.dim()) + list(operand.shape)
    return len(shape) == f.rows.dim() and operand.numel() == shape[f.dim] in (1, most)


def _per_class(f: Formula, operand: Any, most: int) -> Any:
    """A number, or a flat tensor of at most so many, widened so that folding cannot overflow."""
    if isinstance(operand, numbers.Real):  # numpy's too
        return float(operand)
    only_if(type(operand) in (Tensor, nn.Parameter) and operand.is_floating_point())
    only_if(_lies_along_classes(f, operand, most))
    return operand.flatten().to(sum_dtype(torch.promote_types(operand.dtype, f.dtype)))


def _scaled(f: Formula, by: Tensor | float) -> Formula:
    """The size goes into the temperature, which kernels apply in float32."""
    value = float(by.detach()) if isinstance(by, Tensor) else by
    is_learned = isinstance(by, Tensor) and by.requires_grad
    if f.kind is not Kind.LOGIT:
        only_if(not is_learned)
        return f._replace(coefficient=f.coefficient * value)
    s, size = f.scoring, abs(value)
    only_if(1e-30 < size / s.temperature < 1e30)
    if is_learned or value < 0:
        only_if(s.masked is None and not (is_learned and s.softcap))
        s, sign = (_shift_in_bias(f), by / size) if is_learned else (s, -1.0)
        sign = sign.reshape(()) if isinstance(sign, Tensor) else sign
        factor = sign if s.factor is None else _beside(sign, s.factor) * s.factor
        bias = None if s.bias is None else _beside(sign, s.bias) * s.bias
        s = s._replace(factor=factor, bias=bias)
    s = s._replace(temperature=s.temperature / size, softcap=s.softcap and s.softcap * size)
    fill = s.fill if s.masked is None else s.fill * size
    return f._replace(scoring=s._replace(shift=s.shift * value, fill=fill))


def _shifted(f: Formula, by: Tensor | float) -> Formula:
    s = f.scoring
    only_if(f.kind is Kind.LOGIT)
    if not isinstance(by, Tensor):
        only_if(math.isfinite(by))
        return f._replace(scoring=s._replace(shift=s.shift + by, fill=s.fill + by))
    only_if(s.softcap is None and (s.masked is None or s.fill == -math.inf))
    by = _for_every_class(s, (by * s.temperature).expand(len(s.classes)))
    return f._replace(
        scoring=s._replace(bias=by if s.bias is None else _beside(by, s.bias) + s.bias)
    )


def _masked(f: Formula, mask: Tensor, value: Any) -> Formula:
    s, is_constant = f.scoring, type(value) is Tensor and not (value.dim() or value.requires_grad)
    only_if(f.kind is Kind.LOGIT and (is_constant or isinstance(value, numbers.Real)))
    fill = float(attempt(torch.full, (), float(value), dtype=f.dtype, device="cpu"))
    only_if(fill <= NEGLIGIBLE and (s.masked is None or s.fill == fill))
    mask = _for_every_class(s, mask)
    mask = mask if s.masked is None else _beside(mask, s.masked) | s.masked
    return f._replace(scoring=s._replace(masked=mask, fill=fill))


def _product(f: Formula, other: Formula) -> Formula:
    kind = _PRODUCTS.get(frozenset({f.kind, other.kind}))
    only_if(kind and f.scoring.key() == other.scoring.key() and f.dim == other.dim)
    only_if(f.rows.device == other.rows.device and f.numbers().equal(other.numbers()))
    return f._replace(
        rows=f.rows.clone(),
        dtype=torch.promote_types(f.dtype, other.dtype),
        scoring=other.scoring if f.kind is Kind.PROB else f.scoring,
        kind=kind or f.kind,
        coefficient=f.coefficient * other.coefficient,
    )


def _shift_in_bias(f: Formula) -> Scoring:
    """For logits without a cap."""
    s = f.scoring
    return s._replace(bias=_bias_of(f, s) + s.shift * s.temperature, shift=0.0) if s.shift else s


def _bias_of(f: Formula, s: Scoring) -> Tensor:
    return f.rows.new_zeros(s.size, dtype=sum_dtype(f.dtype)) if s.bias is None else s.bias


def _for_every_class(s: Scoring, values: Tensor) -> Tensor:
    """A copy, with 0 for the classes that have been sliced off."""
    return F.pad(values, (s.classes.start, s.size - s.classes.stop))


def _beside(value: Any, other: Any) -> Any:
    """The logits may have been moved, as Accelerate does with a model on several devices."""
    return value.to(other.device) if torch.is_tensor(value) and torch.is_tensor(other) else value
