"""The functions that have a few exact values for each row."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..calls import Call, only_if
from ..expression import Expression, Kind
from ..layer_call import computed_once
from .indices import class_position, parts_of
from .registry import reduction
from .values import KINDS_WITH_VALUES, values_at

_MOST_GATHERED = 128  # classes for each row. Each needs a vector's memory


@reduction("gather", "take_along_dim")
def _gather(logits: Expression, call: Call) -> Tensor:
    """The call picks from the rows' numbers and the classes' ids as it would from the values."""
    only_if(logits.kind in KINDS_WITH_VALUES)
    shape = logits.shape()
    count = call.on(logits.rows.new_zeros((), dtype=torch.bool).expand(shape)).numel()
    only_if(count <= _MOST_GATHERED * logits.row_numbers().numel())

    classes = logits.transform.classes
    along_classes = [-1 if dim == logits.class_dim else 1 for dim in range(len(shape))]
    all_ids = torch.arange(classes.start, classes.stop, device=logits.rows.device)
    device = logits.source.hidden.device
    ids = call.on(all_ids.view(along_classes).expand(shape)).to(device)
    rows = call.on(logits.row_numbers().expand(shape)).to(device)
    with _exactly(logits, call):
        values = values_at(logits, rows.flatten(), ids.flatten())
        return values.view(rows.shape).to(logits.rows.device, logits.dtype, copy=True)


@reduction("__getitem__")
def _index(logits: Expression, call: Call) -> Tensor:
    """By a tensor or a list of classes. Any other index gives a view, which might be written to."""
    index = parts_of(call.args[1])
    position = class_position(logits, index)
    classes: Any = None if position is None else index[position]
    only_if(type(classes) in (list, range) or (type(classes) is Tensor and classes.dim() > 0))
    return _gather(logits, call)


@reduction("logsumexp")
def _logsumexp(logits: Expression, call: Call) -> Tensor:
    only_if(logits.kind is Kind.LOGIT)
    like = _result_over_classes(logits, call)
    with _exactly(logits, call):
        statistics = logits.source.statistics(logits.transform, _rows(logits))
        return _finished(logits, call, statistics.logsumexp + logits.shift, like)


@reduction("sum")
def _sum(logits: Expression, call: Call) -> Tensor:
    only_if(logits.kind is not Kind.PROB)
    like = _result_over_classes(logits, call)
    only_if(like.is_floating_point())
    with _exactly(logits, call):
        return _finished(logits, call, logits.coefficient * _row_sums(logits), like)


@reduction("mean")
def _mean(logits: Expression, call: Call) -> Tensor:
    return _sum(logits._replace(coefficient=logits.coefficient / logits.num_classes()), call)


@reduction("argmax")
def _argmax(logits: Expression, call: Call) -> Tensor:
    like = _result_of_ordering(logits, call)
    with _exactly(logits, call):
        ids = logits.source.statistics(logits.transform, _rows(logits)).argmax
    return _as_indices(logits, ids, like)


@reduction("max")
def _max(logits: Expression, call: Call) -> Any:
    like = _result_of_ordering(logits, call)
    rows = _rows(logits)
    with _exactly(logits, call):
        ids = logits.source.statistics(logits.transform, rows).argmax
        values = values_at(logits, rows, ids).view(like.shape).to(like, copy=True)
    return torch.return_types.max((values, _as_indices(logits, ids, like)))


@contextlib.contextmanager
def _exactly(logits: Expression, call: Call) -> Iterator[None]:
    """Every rule asks the source for its values in here."""
    logits.source.weight.check(call.name())
    with computed_once():
        yield
    logits.source.note(f"exact {call.name()}")


def _rows(logits: Expression) -> Tensor:
    return logits.row_numbers().flatten().to(logits.source.hidden.device)


def _row_sums(logits: Expression) -> Tensor:
    """Over the classes, without the coefficient."""
    source = logits.source
    rows = _rows(logits)
    if logits.kind is Kind.PROB_TIMES_LOG_PROB:
        return -source.statistics(logits.transform, rows).entropy
    if logits.kind is Kind.PROB_TIMES_LOGIT:
        statistics = source.statistics(logits.transform, rows)
        return statistics.logsumexp + logits.shift - statistics.entropy

    num_unmasked = source.count_classes(logits.transform)
    num_masked = logits.num_classes() - num_unmasked
    sums = source.logit_sums(logits.transform, rows, None) + num_unmasked * logits.shift
    if num_masked:
        sums = sums + num_masked * logits.fill
    if logits.kind is Kind.LOGIT:
        return sums
    log_z = source.statistics(logits.transform, rows).logsumexp + logits.shift
    return sums - logits.num_classes() * log_z


def _result_over_classes(logits: Expression, call: Call) -> Tensor:
    """A tensor like the call's result, which must not depend on the number of classes."""

    def result_with(num_classes: int) -> Tensor:
        result = call.on(logits.one_value().expand(logits.shape_with(num_classes)))
        values: Tensor = result[0] if isinstance(result, tuple) else result
        return values

    like = result_with(1)
    only_if(like.shape == result_with(2).shape)
    return like


def _result_of_ordering(logits: Expression, call: Call) -> Tensor:
    """The same, for a call that needs each row's values to be in the order of its logits."""
    only_if(logits.kind in KINDS_WITH_VALUES and logits.coefficient > 0)
    only_if(logits.is_class_dim(call.argument(1, "dim", call.kwargs.get("axis"))))
    return _result_over_classes(logits, call)


def _as_indices(logits: Expression, ids: Tensor, like: Tensor) -> Tensor:
    return (ids - logits.transform.classes.start).view(like.shape).to(like.device)


def _finished(logits: Expression, call: Call, of_rows: Tensor, like: Tensor) -> Tensor:
    """Over a single class the call changes nothing, and it does the rest of what it was asked."""
    result: Tensor = call.on(of_rows.view(logits.shape_with(1)).to(like.device))
    return result.to(like.dtype)
