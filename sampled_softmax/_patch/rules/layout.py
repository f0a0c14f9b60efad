"""The views that move values, or copy them, and change none."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..calls import Call, NeedsLogits, attempt, only_if
from ..expression import ALL_CLASSES, SOME_CLASSES, Expression, Kind
from .indices import class_position, parts_of
from .registry import Expressions, view


@view("view")
def _view(logits: Expression, call: Call) -> Expression:
    return _reshaped(logits, call, logits.rows.view)


@view("reshape", "flatten", "unflatten", "squeeze", "unsqueeze")
def _reshape(logits: Expression, call: Call) -> Expression:
    return _reshaped(logits, call, logits.rows.reshape)


def _reshaped(logits: Expression, call: Call, reshape_rows: Callable[..., Tensor]) -> Expression:
    """Each row stays whole if the classes keep a dimension, with as many rows before it."""
    result = call.on(torch.empty(logits.shape(), dtype=logits.dtype, device="meta"))
    only_if(result.dtype == logits.dtype)
    rows_before = math.prod(logits.rows.shape[: logits.class_dim])
    for dim, size in enumerate(result.shape):
        if size == logits.num_classes() and math.prod(result.shape[:dim]) == rows_before:
            shape = list(result.shape)
            shape[dim] = logits.rows.shape[logits.class_dim]
            return logits._replace(rows=attempt(reshape_rows, shape), class_dim=dim)
    raise NeedsLogits


@view("transpose", "permute", "movedim", "moveaxis", "swapaxes", "swapdims", "t", "T", "mT")
def _move(logits: Expression, call: Call) -> Expressions:
    """For any call that moves rows about, and does the same to each class."""
    rows = call.on(logits.rows)
    with_one_class = call.on(logits.row_numbers())
    if torch.is_tensor(rows):
        return _with_rows(logits, rows, with_one_class)
    return tuple(_with_rows(logits, *pair) for pair in zip(rows, with_one_class, strict=True))


def _with_rows(logits: Expression, rows: Tensor, with_one_class: Tensor) -> Expression:
    """The classes end up in the dimension whose size depends on their number."""
    (class_dim,) = (dim for dim in range(rows.dim()) if rows.size(dim) != with_one_class.size(dim))
    return logits._replace(rows=rows, class_dim=class_dim)


@view("select", "index_select", "unbind")
def _select(logits: Expression, call: Call) -> Expressions:
    dim = call.argument(1, "dim", 0)
    only_if(type(dim) is int and not logits.is_class_dim(dim))
    return _move(logits, call)


@view("split", "chunk")
def _split(logits: Expression, call: Call) -> Expressions:
    dim = call.argument(2, "dim", 0)
    only_if(type(dim) is int and not logits.is_class_dim(dim))
    return _move(logits, call)


@view("narrow")
def _narrow(logits: Expression, call: Call) -> Expressions:
    if not logits.is_class_dim(call.argument(1, "dim")):
        return _select(logits, call)
    length = call.on(torch.empty(logits.shape(), device="meta")).shape[logits.class_dim]
    start = int(call.argument(2, "start")) % logits.num_classes()
    return _slice_classes(logits, slice(start, start + length))


@view("__getitem__")
def _index(logits: Expression, call: Call) -> Expression:
    index: list[Any] = parts_of(call.args[1])
    position = class_position(logits, index)
    if position is not None:
        only_if(type(index[position]) is slice)
        logits = _slice_classes(logits, index[position])
        index[position] = slice(None)
    result = _move(logits, call._replace(args=(None, tuple(index))))
    assert isinstance(result, Expression)
    return result


def _slice_classes(logits: Expression, which: slice) -> Expression:
    classes = attempt(logits.transform.classes.__getitem__, which)
    if classes == logits.transform.classes:
        return logits._replace()  # a new tensor, though an equal one
    only_if(logits.kind is Kind.LOGIT and logits.rows.shape[logits.class_dim] == ALL_CLASSES)
    only_if(classes.step == 1 and len(classes) > 1)
    return logits._replace(
        rows=logits.rows.narrow(logits.class_dim, 0, SOME_CLASSES),
        transform=logits.transform._replace(classes=classes),
    )


@view("to", "type", "type_as", "float", "double", "half", "bfloat16", "cpu", "cuda")
def _cast(logits: Expression, call: Call) -> Expression:
    stand_in = logits.one_value()
    result = call.on(stand_in)
    only_if(torch.is_tensor(result) and result.is_floating_point() and stand_in.is_floating_point())
    only_if(call.kwargs.get("memory_format", torch.preserve_format) == torch.preserve_format)
    if result is stand_in:  # torch would return the tensor itself
        return logits
    return logits._replace(rows=logits.rows.to(result.device, copy=True), dtype=result.dtype)


@view("contiguous", "clone")
@view("detach", "data", detaches=True)
def _copy(logits: Expression, call: Call) -> Expression:
    rows = call.on(logits.rows)
    return logits if rows is logits.rows else logits._replace(rows=rows)
