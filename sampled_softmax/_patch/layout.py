"""The views that move values, or copy them, and change none."""

import math
from typing import Any

import torch
from torch import Tensor

from .calls import Call, NeedsLogits, attempt, functions, only_if
from .formula import Formula, Kind

Formulas = Formula | tuple[Formula, ...]
_VIEW, _NARROW, _IN_PARTS = functions("view"), functions("narrow"), functions("split chunk")


def reshaped(f: Formula, call: Call) -> Formula:
    """Each row stays whole if the classes keep a dimension, with as many rows before it."""
    result = call.on(torch.empty(f.shape(), dtype=f.dtype, device="meta"))
    only_if(result.dtype == f.dtype)
    before = math.prod(f.rows.shape[: f.dim])
    for dim, size in enumerate(result.shape):
        if size == len(f.scoring.classes) and math.prod(result.shape[:dim]) == before:
            shape = *result.shape[:dim], f.rows.shape[f.dim], *result.shape[dim + 1 :]
            rows = attempt(f.rows.view if call.function in _VIEW else f.rows.reshape, shape)
            return f._replace(rows=rows, dim=dim)
    raise NeedsLogits


def moved(f: Formula, call: Call) -> Formulas:
    """The classes end up in the dimension whose size depends on their number."""

    def formula(rows: Tensor, of_one: Tensor) -> Formula:
        (dim,) = (dim for dim, size in enumerate(rows.shape) if size != of_one.shape[dim])
        return f._replace(rows=rows, dim=dim, has_every_row=False)

    results = call.on(f.rows), call.on(f.numbers())
    return formula(*results) if torch.is_tensor(results[0]) else tuple(map(formula, *results))


def cut(f: Formula, call: Call) -> Formulas:
    dim = call.argument(2 if call.function in _IN_PARTS else 1, "dim", 0)
    only_if(type(dim) is int)
    if not f.is_class_dim(dim):
        return moved(f, call)
    only_if(call.function in _NARROW)
    kept = call.on(torch.empty(f.shape(), device="meta")).shape[f.dim]
    start = int(call.argument(2, "start")) % len(f.scoring.classes)
    return _some_classes(f, slice(start, start + kept))


def indexed(f: Formula, call: Call) -> Formulas:
    index, place = class_index(f, call.args[1])
    if place is not None:
        only_if(type(index[place]) is slice)
        f, index[place] = _some_classes(f, index[place]), slice(None)
    found = moved(f, call._replace(args=(None, tuple(index))))
    assert isinstance(found, Formula)
    return found._replace(has_every_row=f.has_every_row and all(map(takes_all, index)))


def class_index(f: Formula, given: Any) -> tuple[list[Any], int | None]:
    """An index's parts, and which of them is for the classes."""
    index = list(given) if type(given) is tuple else [given]
    widths = [_dimensions_taken(each) for each in index]
    start, rest = 0, f.rows.dim() - sum(widths)
    for place, (each, width) in enumerate(zip(index, widths, strict=True)):
        end = start + (rest if each is ... else width)
        if start <= f.dim < end and each is not ...:
            only_if(width == 1)
            return index, place
        start = end
    return index, None


def takes_all(index: Any) -> bool:
    return index is ... or (type(index) is slice and index == slice(None))


def _dimensions_taken(index: Any) -> int:
    if index is None or index is ...:
        return 0
    if type(index) is Tensor:
        return index.dim() if index.dtype in (torch.bool, torch.uint8) else 1
    is_list = type(index) is list and set(map(type, index)) <= {int}
    only_if(is_list or type(index) in (int, slice, range))
    return 1


def _some_classes(f: Formula, which: slice) -> Formula:
    classes = attempt(f.scoring.classes.__getitem__, which)
    if classes == f.scoring.classes:
        return f._replace()
    only_if(f.kind is Kind.LOGIT and f.rows.shape[f.dim] == 3)
    only_if(classes.step == 1 and len(classes) > 1)
    return f._replace(rows=f.rows.narrow(f.dim, 0, 2), scoring=f.scoring._replace(classes=classes))


def cast(f: Formula, call: Call) -> Formula:
    """The formula itself stands for a cast that changes nothing, as the tensor itself would."""
    result = call.on(given := f.one_value())
    only_if(torch.is_tensor(result) and result.is_floating_point())
    only_if(call.kwargs.get("memory_format", torch.preserve_format) == torch.preserve_format)
    if result is given:
        return f
    return f._replace(rows=f.rows.to(result.device, copy=True), dtype=result.dtype)


def copied(f: Formula, call: Call) -> Formula:
    rows = call.on(f.rows)
    return f if rows is f.rows else f._replace(rows=rows)
