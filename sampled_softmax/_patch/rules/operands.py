"""The ordinary operand of an elementwise call: one number, one for each class, or for each row."""

import numbers
from typing import Any

import torch
from torch import Tensor, nn

from ..._core.dtypes import sum_dtype
from ..calls import Call, only_if
from ..expression import Expression

ORDINARY = Tensor, nn.Parameter


def other_operand(call: Call) -> Any:
    only_if(len(call.args) == 2 and not call.kwargs)
    return call.args[1 - call.position]


def result_of(logits: Expression, call: Call) -> Expression:
    """A copy, in the dtype that the call gives."""
    shapes = [each.shape for each in call.args if type(each) in ORDINARY]
    shape = torch.broadcast_shapes([1] * logits.rows.dim(), *shapes)
    with torch.no_grad():
        dtype = call.on(logits.one_value().expand(shape).contiguous()).dtype
    return logits._replace(rows=logits.rows.clone(), dtype=dtype)


def lies_along_classes(logits: Expression, operand: Tensor) -> bool:
    """Whether it has one value, or one for each class."""
    shape = _as_broadcast(logits, operand)
    return shape[logits.class_dim] == operand.numel() in (1, logits.num_classes())


def lies_along_rows(logits: Expression, operand: Any) -> bool:
    """Whether it has several values, each for whole rows."""
    if type(operand) not in ORDINARY or operand.numel() == 1:
        return False
    sizes = zip(_as_broadcast(logits, operand), logits.shape_with(1), strict=True)
    return all(size in (1, wanted) for size, wanted in sizes)


def for_each_class(logits: Expression, operand: Any) -> Tensor | float:
    """A number, or a flat tensor that is widened so that folding it in cannot overflow."""
    if isinstance(operand, numbers.Real):  # numpy's too
        return float(operand)
    only_if(type(operand) in ORDINARY and not operand.is_complex())
    only_if(lies_along_classes(logits, operand))
    return _widened(logits, operand).flatten()


def for_each_row(logits: Expression, operand: Tensor) -> Tensor:
    """A copy, as ``by_row_number`` gives it."""
    only_if(not operand.is_complex() and operand.device == logits.rows.device)
    return by_row_number(logits, _widened(logits, operand).expand(logits.shape_with(1)).flatten())


def by_row_number(logits: Expression, values: Tensor) -> Tensor:
    """From (M,), in the order of the rows, which must be distinct. A row not there gets 1."""
    rows = logits.flat_rows()
    only_if(len(rows.unique()) == len(rows))
    values = values.to(rows.device)
    return values.new_ones(logits.count_numbers()).index_copy(0, rows, values)


def scalar(logits: Expression, operand: Any) -> Tensor | float:
    value = for_each_class(logits, operand)
    if not isinstance(value, Tensor):
        return value
    only_if(value.numel() == 1)
    return value.reshape(())


def _as_broadcast(logits: Expression, operand: Tensor) -> list[int]:
    missing_dims = logits.rows.dim() - operand.dim()
    only_if(missing_dims >= 0)
    return [1] * missing_dims + list(operand.shape)


def _widened(logits: Expression, operand: Tensor) -> Tensor:
    return operand.to(sum_dtype(torch.promote_types(operand.dtype, logits.dtype)))
