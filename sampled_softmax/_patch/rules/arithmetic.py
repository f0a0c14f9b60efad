"""The views that change values: scales, shifts, caps, masks and the softmax."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor

from ..._core.dtypes import sum_dtype
from ..calls import Call, attempt, only_if
from ..expression import NEGLIGIBLE, Expression, Kind, of_rows
from . import terms
from .indices import class_position, parts_of, takes_all
from .operands import (
    by_row_number,
    for_each_class,
    for_each_row,
    lies_along_classes,
    lies_along_rows,
    other_operand,
    result_of,
    scalar,
)
from .registry import view
from .values import exactly

_SATURATED = -20  # where tanh is −1, even in float64
_LARGEST_ROW_SCALE = 1e3
_LARGEST_SCALE = 1e30  # that a kernel can apply in float32


@view("mul", "multiply", in_place=["mul_"], commutes=True)
def _multiply(logits: Expression, call: Call) -> Expression:
    other = other_operand(call)
    if isinstance(other, Expression):
        return terms.product(logits, other)
    if lies_along_rows(logits, other):
        return _scaled_by_row(result_of(logits, call), for_each_row(logits, other))
    factor = scalar(logits, other)
    return _scaled(result_of(logits, call), factor)


@view("div", "divide", "true_divide", "__truediv__", in_place=["div_", "__idiv__", "__itruediv__"])
def _divide(logits: Expression, call: Call) -> Expression:
    other = other_operand(call)
    if lies_along_rows(logits, other):
        return _scaled_by_row(result_of(logits, call), 1 / for_each_row(logits, other))
    divisor = scalar(logits, other)
    only_if(torch.is_tensor(divisor) or divisor != 0)
    return _scaled(result_of(logits, call), 1 / divisor)


@view("neg", "negative", in_place=["neg_"])
def _negate(logits: Expression, call: Call) -> Expression:
    return _scaled(result_of(logits, call), -1.0)


@view("add", in_place=["add_"], commutes=True)
def _add(logits: Expression, call: Call, sign: float = 1.0) -> Expression:
    other = other_operand(call)
    if isinstance(other, Expression):
        return terms.total(logits, other, sign)
    if lies_along_rows(logits, other):
        return _shifted_by_row(result_of(logits, call), sign * for_each_row(logits, other))
    term = for_each_class(logits, other)
    return _shifted(result_of(logits, call), sign * term)


@view("sub", "subtract", in_place=["sub_"])
def _subtract(logits: Expression, call: Call) -> Expression:
    return _add(logits, call, sign=-1.0)


@view("tanh", in_place=["tanh_"])
def _tanh(logits: Expression, call: Call) -> Expression:
    return _capped(result_of(logits, call))


@view("sigmoid", in_place=["sigmoid_"])
def _sigmoid(logits: Expression, call: Call) -> Expression:
    """sigmoid(x) = (tanh(x / 2) + 1) / 2."""
    tanh = _capped(_scaled(result_of(logits, call), 0.5))
    return _scaled(_shifted(tanh, 1.0), 0.5)


@view("masked_fill", in_place=["masked_fill_"])
def _masked_fill(logits: Expression, call: Call) -> Expression:
    mask = call.argument(1, "mask")
    only_if(type(mask) is Tensor and mask.dtype == torch.bool and mask.device == logits.rows.device)
    if logits.kind is Kind.TERMS and lies_along_rows(logits, mask):
        value = call.argument(2, "value")
        only_if(isinstance(value, numbers.Real) and value == 0)
        return _scaled_by_row(_contiguous_copy(logits), for_each_row(logits, ~mask))
    only_if(lies_along_classes(logits, mask))
    mask = mask.flatten().expand(logits.num_classes())
    return _masked(_contiguous_copy(logits), mask, call.argument(2, "value"))


@view(in_place=["__setitem__"])
def _assign(logits: Expression, call: Call) -> Expression:
    """The same classes of every row."""
    index = parts_of(call.args[1])
    position = class_position(logits, index)
    only_if(position is not None)
    assert position is not None
    classes = index.pop(position)
    only_if(all(map(takes_all, index)))
    mask = logits.rows.new_zeros(logits.num_classes(), dtype=torch.bool)
    attempt(mask.__setitem__, classes, True)
    return _masked(logits, mask, call.args[2])


@view("softmax")
def _softmax(logits: Expression, call: Call) -> Expression:
    return _log_softmax(logits, call)._replace(kind=Kind.PROB)


@view("log_softmax")
def _log_softmax(logits: Expression, call: Call) -> Expression:
    only_if(logits.has_its_softmax() and logits.masks_fully())
    only_if(logits.is_class_dim(call.argument(1, "dim")))
    dtype = call.on(logits.one_value()).dtype
    fill = logits.fill if isinstance(logits.shift, Tensor) else logits.fill - logits.shift
    return _contiguous_copy(logits)._replace(dtype=dtype, kind=Kind.LOG_PROB, shift=0.0, fill=fill)


@view("exp")
def _exp(logits: Expression, call: Call) -> Expression:
    """Of log p, or of logits from which a number for each row, such as log Z, was subtracted."""
    if logits.kind is Kind.LOG_PROB:
        only_if(logits.is_unscaled())
        return result_of(logits, call)._replace(kind=Kind.PROB)
    only_if(logits.kind is Kind.LOGIT and isinstance(logits.shift, Tensor) and logits.masks_fully())
    result = result_of(logits, call)
    rows = logits.flat_rows()
    with torch.set_grad_enabled(logits.learns), exactly(logits, call):
        log_sums = logits.source.statistics(logits.transform, rows).logsumexp
        sums = (log_sums + of_rows(logits.shift, rows)).exp()
    return result._replace(kind=Kind.PROB, coefficient=by_row_number(logits, sums), shift=0.0)


@view("log")
def _log(probs: Expression, call: Call) -> Expression:
    only_if(probs.kind is Kind.PROB and probs.is_unscaled())
    return result_of(probs, call)._replace(kind=Kind.LOG_PROB)


def _contiguous_copy(logits: Expression) -> Expression:
    return logits._replace(rows=logits.rows.clone(memory_format=torch.contiguous_format))


def _scaled(logits: Expression, scale: Tensor | float) -> Expression:
    """The scale's size goes into the temperature, which kernels apply in float32."""
    value = float(scale.detach()) if isinstance(scale, Tensor) else scale
    is_learned = isinstance(scale, Tensor) and scale.requires_grad
    if logits.kind is not Kind.LOGIT:
        only_if(not is_learned and logits.kind not in (Kind.TRUE, Kind.FALSE))
        return logits._replace(coefficient=logits.coefficient * value)

    size = abs(value)
    only_if(1 / _LARGEST_SCALE < size / logits.transform.temperature < _LARGEST_SCALE)
    if is_learned:
        only_if(logits.transform.softcap is None)
        logits = _with_sign(_with_shift_in_bias(logits), scale / size)
    elif value < 0:
        logits = _with_sign(logits, -1.0)
    transform = logits.transform
    softcap = None if transform.softcap is None else transform.softcap * size
    return logits._replace(
        transform=transform._replace(temperature=transform.temperature / size, softcap=softcap),
        shift=logits.shift * value,
        fill=logits.fill * size,
    )


def _scaled_by_row(logits: Expression, scales: Tensor) -> Expression:
    only_if(logits.kind not in (Kind.TRUE, Kind.FALSE))
    if logits.kind is not Kind.LOGIT:
        return logits._replace(coefficient=logits.coefficient * scales)
    transform = logits.transform
    only_if(transform.softcap is None and not logits.source.options.sparse)
    only_if(transform.masked is None or logits.fill == -math.inf)
    # Beyond these, the scaled rows would overflow, or lose their digits, in float16.
    only_if(((scales > 1 / _LARGEST_ROW_SCALE) & (scales < _LARGEST_ROW_SCALE)).all())
    row_scale = scales if transform.row_scale is None else scales * transform.row_scale
    return logits._replace(
        transform=transform._replace(row_scale=row_scale), shift=logits.shift * scales
    )


def _shifted_by_row(logits: Expression, shifts: Tensor) -> Expression:
    only_if(logits.kind is Kind.LOGIT)
    only_if(logits.transform.masked is None or logits.fill == -math.inf)
    only_if(shifts.isfinite().all())
    return logits._replace(shift=logits.shift + shifts)


def _with_sign(logits: Expression, sign: Tensor | float) -> Expression:
    transform = logits.transform
    only_if(transform.masked is None)
    factor = sign
    if transform.factor is not None:
        factor = _on_device_of(transform.factor, sign) * transform.factor
    bias = transform.bias
    if bias is not None:
        bias = _on_device_of(bias, sign) * bias
    return logits._replace(transform=transform._replace(factor=factor, bias=bias))


def _shifted(logits: Expression, term: Tensor | float) -> Expression:
    only_if(logits.kind is Kind.LOGIT)
    if not isinstance(term, Tensor):
        only_if(math.isfinite(term))
        return logits._replace(shift=logits.shift + term, fill=logits.fill + term)

    transform = logits.transform
    only_if(transform.softcap is None and transform.row_scale is None)
    only_if(transform.masked is None or logits.fill == -math.inf)
    bias = transform.for_every_class((term * transform.temperature).expand(logits.num_classes()))
    if transform.bias is not None:
        bias = _on_device_of(transform.bias, bias) + transform.bias
    return logits._replace(transform=transform._replace(bias=bias))


def _capped(logits: Expression) -> Expression:
    """tanh. A masked class gets a bias of −inf, and so comes out as −1."""
    only_if(logits.kind is Kind.LOGIT and logits.transform.softcap is None)
    logits = _with_shift_in_bias(logits)
    transform = logits.transform
    if transform.masked is not None:
        only_if(logits.fill <= _SATURATED and transform.row_scale is None)
        bias = _bias_of(logits).to(transform.masked.device).masked_fill(transform.masked, -math.inf)
        transform = transform._replace(bias=bias, masked=None)
    return logits._replace(transform=transform._replace(softcap=1.0))


def _masked(logits: Expression, mask: Tensor, value: Any) -> Expression:
    is_constant_tensor = type(value) is Tensor and value.dim() == 0 and not value.requires_grad
    only_if(logits.kind is Kind.LOGIT and (is_constant_tensor or isinstance(value, numbers.Real)))
    fill = float(attempt(torch.full, (), float(value), dtype=logits.dtype, device="cpu"))
    only_if(fill <= NEGLIGIBLE and (fill == -math.inf or not isinstance(logits.shift, Tensor)))
    transform = logits.transform
    mask = transform.for_every_class(mask)
    if transform.masked is not None:
        only_if(logits.fill == fill)
        mask = _on_device_of(transform.masked, mask) | transform.masked
    return logits._replace(transform=transform._replace(masked=mask), fill=fill)


def _with_shift_in_bias(logits: Expression) -> Expression:
    """For logits without a cap."""
    only_if(not isinstance(logits.shift, Tensor))
    if not logits.shift:
        return logits
    only_if(logits.transform.row_scale is None)
    bias = _bias_of(logits) + logits.shift * logits.transform.temperature
    return logits._replace(transform=logits.transform._replace(bias=bias), shift=0.0)


def _bias_of(logits: Expression) -> Tensor:
    if logits.transform.bias is not None:
        return logits.transform.bias
    return logits.rows.new_zeros(logits.transform.num_classes, dtype=sum_dtype(logits.dtype))


def _on_device_of(other: Any, value: Any) -> Any:
    """The logits may have been moved, as Accelerate does with a model on several devices."""
    if torch.is_tensor(value) and torch.is_tensor(other):
        return value.to(other.device)
    return value
