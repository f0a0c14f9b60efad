"""The views that change values: scales, shifts, caps, masks and the softmax."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor, nn

from ..._core.dtypes import sum_dtype
from ..calls import Call, attempt, only_if
from ..expression import NEGLIGIBLE, Expression, Kind
from .indices import class_position, parts_of, takes_all
from .registry import view

_SATURATED = -20  # where tanh is −1, even in float64
_LARGEST_SCALE = 1e30  # that a kernel can apply in float32
_ORDINARY = Tensor, nn.Parameter
_TIMES_PROB = {Kind.LOGIT: Kind.PROB_TIMES_LOGIT, Kind.LOG_PROB: Kind.PROB_TIMES_LOG_PROB}


@view("mul", "multiply", in_place=["mul_"], commutes=True)
def _multiply(logits: Expression, call: Call) -> Expression:
    other = _other_operand(call)
    if isinstance(other, Expression):
        return _product(logits, other)
    factor = _scalar(logits, other)
    return _scaled(_result_of(logits, call), factor)


@view("div", "divide", "true_divide", "__truediv__", in_place=["div_", "__idiv__", "__itruediv__"])
def _divide(logits: Expression, call: Call) -> Expression:
    divisor = _scalar(logits, _other_operand(call))
    only_if(torch.is_tensor(divisor) or divisor != 0)
    return _scaled(_result_of(logits, call), 1 / divisor)


@view("neg", "negative", in_place=["neg_"])
def _negate(logits: Expression, call: Call) -> Expression:
    return _scaled(_result_of(logits, call), -1.0)


@view("add", in_place=["add_"], commutes=True)
def _add(logits: Expression, call: Call) -> Expression:
    term = _for_each_class(logits, _other_operand(call))
    return _shifted(_result_of(logits, call), term)


@view("sub", "subtract", in_place=["sub_"])
def _subtract(logits: Expression, call: Call) -> Expression:
    term = _for_each_class(logits, _other_operand(call))
    return _shifted(_result_of(logits, call), -term)


@view("tanh", in_place=["tanh_"])
def _tanh(logits: Expression, call: Call) -> Expression:
    return _capped(_result_of(logits, call))


@view("sigmoid", in_place=["sigmoid_"])
def _sigmoid(logits: Expression, call: Call) -> Expression:
    """sigmoid(x) = (tanh(x / 2) + 1) / 2."""
    tanh = _capped(_scaled(_result_of(logits, call), 0.5))
    return _scaled(_shifted(tanh, 1.0), 0.5)


@view("masked_fill", in_place=["masked_fill_"])
def _masked_fill(logits: Expression, call: Call) -> Expression:
    mask = call.argument(1, "mask")
    only_if(type(mask) is Tensor and mask.dtype == torch.bool and mask.device == logits.rows.device)
    only_if(_lies_along_classes(logits, mask))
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
    return _contiguous_copy(logits)._replace(dtype=dtype, kind=Kind.LOG_PROB)


@view("exp")
def _exp(log_probs: Expression, call: Call) -> Expression:
    only_if(log_probs.kind is Kind.LOG_PROB and log_probs.coefficient == 1)
    return _result_of(log_probs, call)._replace(kind=Kind.PROB)


@view("log")
def _log(probs: Expression, call: Call) -> Expression:
    only_if(probs.kind is Kind.PROB and probs.coefficient == 1)
    return _result_of(probs, call)._replace(kind=Kind.LOG_PROB)


def _other_operand(call: Call) -> Any:
    only_if(len(call.args) == 2 and not call.kwargs)
    return call.args[1 - call.position]


def _result_of(logits: Expression, call: Call) -> Expression:
    """A copy, in the dtype that the call gives."""
    shapes = [each.shape for each in call.args if type(each) in _ORDINARY]
    shape = torch.broadcast_shapes([1] * logits.rows.dim(), *shapes)
    with torch.no_grad():
        dtype = call.on(logits.one_value().expand(shape).contiguous()).dtype
    return logits._replace(rows=logits.rows.clone(), dtype=dtype)


def _contiguous_copy(logits: Expression) -> Expression:
    return logits._replace(rows=logits.rows.clone(memory_format=torch.contiguous_format))


def _lies_along_classes(logits: Expression, operand: Tensor) -> bool:
    """Whether it has one value, or one for each class."""
    missing_dims = logits.rows.dim() - operand.dim()
    if missing_dims < 0:
        return False
    size = ([1] * missing_dims + list(operand.shape))[logits.class_dim]
    return size == operand.numel() and size in (1, logits.num_classes())


def _for_each_class(logits: Expression, operand: Any) -> Tensor | float:
    """A number, or a flat tensor that is widened so that folding it in cannot overflow."""
    if isinstance(operand, numbers.Real):  # numpy's too
        return float(operand)
    only_if(type(operand) in _ORDINARY and operand.is_floating_point())
    only_if(_lies_along_classes(logits, operand))
    dtype = sum_dtype(torch.promote_types(operand.dtype, logits.dtype))
    values: Tensor = operand.flatten().to(dtype)
    return values


def _scalar(logits: Expression, operand: Any) -> Tensor | float:
    scalar = _for_each_class(logits, operand)
    if not isinstance(scalar, Tensor):
        return scalar
    only_if(scalar.numel() == 1)
    return scalar.reshape(())


def _scaled(logits: Expression, scale: Tensor | float) -> Expression:
    """The scale's size goes into the temperature, which kernels apply in float32."""
    value = float(scale.detach()) if isinstance(scale, Tensor) else scale
    is_learned = isinstance(scale, Tensor) and scale.requires_grad
    if logits.kind is not Kind.LOGIT:
        only_if(not is_learned)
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
    only_if(transform.softcap is None)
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
        only_if(logits.fill <= _SATURATED)
        bias = _bias_of(logits).to(transform.masked.device).masked_fill(transform.masked, -math.inf)
        transform = transform._replace(bias=bias, masked=None)
    return logits._replace(transform=transform._replace(softcap=1.0))


def _masked(logits: Expression, mask: Tensor, value: Any) -> Expression:
    is_constant_tensor = type(value) is Tensor and value.dim() == 0 and not value.requires_grad
    only_if(logits.kind is Kind.LOGIT and (is_constant_tensor or isinstance(value, numbers.Real)))
    fill = float(attempt(torch.full, (), float(value), dtype=logits.dtype, device="cpu"))
    only_if(fill <= NEGLIGIBLE)
    transform = logits.transform
    mask = transform.for_every_class(mask)
    if transform.masked is not None:
        only_if(logits.fill == fill)
        mask = _on_device_of(transform.masked, mask) | transform.masked
    return logits._replace(transform=transform._replace(masked=mask), fill=fill)


def _product(left: Expression, right: Expression) -> Expression:
    """Of the probabilities with their own logits, or with their logs."""
    probs, values = (left, right) if left.kind is Kind.PROB else (right, left)
    only_if(probs.kind is Kind.PROB and values.kind in _TIMES_PROB)
    only_if(left.transform.is_same_as(right.transform) and left.class_dim == right.class_dim)
    only_if(left.rows.device == right.rows.device)
    only_if(left.row_numbers().equal(right.row_numbers()))
    return values._replace(
        rows=left.rows.clone(),
        dtype=torch.promote_types(left.dtype, right.dtype),
        kind=_TIMES_PROB[values.kind],
        coefficient=left.coefficient * right.coefficient,
    )


def _with_shift_in_bias(logits: Expression) -> Expression:
    """For logits without a cap."""
    if not logits.shift:
        return logits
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
