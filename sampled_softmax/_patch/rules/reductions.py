"""The functions that have a few exact values for each row."""

from typing import Any

import torch
from torch import Tensor

from ..calls import Call, only_if
from ..expression import Expression, Kind, of_rows
from . import terms
from .indices import class_position, parts_of
from .registry import reduction
from .values import KINDS_WITH_VALUES, exactly, values_at

_FEW_GATHERED = 128  # classes for each row
_CLASSES_FOR_ONE_GATHERED = 16  # beyond those. Gathering more would take longer than all logits


@reduction("gather", "take_along_dim")
def _gather(logits: Expression, call: Call) -> Tensor:
    """The call picks from the rows' numbers and the classes' ids as it would from the values."""
    only_if(logits.kind in KINDS_WITH_VALUES)
    shape = logits.shape()
    count = call.on(logits.rows.new_zeros((), dtype=torch.bool).expand(shape)).numel()
    only_if(count <= _most_gathered(logits) * logits.row_numbers().numel())

    classes = logits.transform.classes
    along_classes = [-1 if dim == logits.class_dim else 1 for dim in range(len(shape))]
    all_ids = torch.arange(classes.start, classes.stop, device=logits.rows.device)
    device = logits.source.hidden.device
    ids = call.on(all_ids.view(along_classes).expand(shape)).to(device)[..., None]
    rows = call.on(logits.row_numbers().expand(shape)).to(device)[..., None]
    dim = _dim_within_rows(logits, rows)
    ids = ids.movedim(dim, -1)
    rows = rows.select(dim, 0).flatten()
    with exactly(logits, call):
        values = values_at(logits, rows, ids.reshape(len(rows), ids.shape[-1]))
        values = values.view(ids.shape).movedim(-1, dim)[..., 0]
        return _copy_like(values, logits)


def _most_gathered(logits: Expression) -> int:
    return max(_FEW_GATHERED, logits.num_classes() // _CLASSES_FOR_ONE_GATHERED)


def _dim_within_rows(logits: Expression, rows: Tensor) -> int:
    """Along which a gather's result stays in one row. The last dimension has size 1, so it does."""
    for dim in (logits.class_dim, rows.dim() - 2):
        is_long = 0 <= dim < rows.dim() and rows.shape[dim] > 1
        if is_long and (rows == rows.narrow(dim, 0, 1)).all():
            return dim
    return rows.dim() - 1


def _copy_like(values: Tensor, logits: Expression) -> Tensor:
    contiguous = torch.contiguous_format
    return values.to(logits.rows.device, logits.dtype, copy=True, memory_format=contiguous)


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
    with exactly(logits, call):
        rows = logits.flat_rows()
        log_sums = logits.source.statistics(logits.transform, rows).logsumexp
        return _finished(logits, call, log_sums + of_rows(logits.shift, rows), like)


@reduction("sum")
def _sum(logits: Expression, call: Call) -> Tensor:
    only_if(logits.kind not in (Kind.TRUE, Kind.FALSE))
    like = _result_over_classes(logits, call)
    only_if(like.is_floating_point())
    with exactly(logits, call):
        sums = of_rows(logits.coefficient, logits.flat_rows()) * _row_sums(logits)
        return _finished(logits, call, sums, like)


@reduction("mean")
def _mean(logits: Expression, call: Call) -> Tensor:
    return _sum(logits._replace(coefficient=logits.coefficient / logits.num_classes()), call)


@reduction("argmax")
def _argmax(logits: Expression, call: Call) -> Tensor:
    like = _result_of_ordering(logits, call)
    with exactly(logits, call):
        ids = logits.source.statistics(logits.transform, logits.flat_rows()).argmax
    return _as_indices(logits, ids, like)


@reduction("max")
def _max(logits: Expression, call: Call) -> Any:
    like = _result_of_ordering(logits, call)
    rows = logits.flat_rows()
    with exactly(logits, call):
        ids = logits.source.statistics(logits.transform, rows).argmax
        values = values_at(logits, rows, ids[:, None]).view(like.shape).to(like, copy=True)
    return torch.return_types.max((values, _as_indices(logits, ids, like)))


@reduction("topk")
def _topk(logits: Expression, call: Call) -> Any:
    k = call.argument(1, "k")
    _check_order(logits, call.argument(2, "dim", -1))
    only_if(type(k) is int and call.argument(3, "largest", True) is True)
    only_if(0 < k <= min(_most_gathered(logits), logits.source.count_classes(logits.transform)))
    rows = logits.flat_rows()
    shape = *logits.rows.select(logits.class_dim, 0).shape, k
    with exactly(logits, call):
        ids = logits.source.top_ids(logits.transform, rows, k)
        # The values are rounded otherwise than in that pass, and must still be in order.
        values, order = values_at(logits, rows, ids).sort(stable=True, descending=True)
        values = _copy_like(values.view(shape).movedim(-1, logits.class_dim), logits)
    indices = ids.gather(1, order).view(shape).movedim(-1, logits.class_dim).contiguous()
    return torch.return_types.topk((values, _as_indices(logits, indices, values)))


def _row_sums(logits: Expression) -> Tensor:
    """Over the classes, without the coefficient."""
    if logits.kind is Kind.TERMS:
        return terms.row_sums(logits)
    source = logits.source
    rows = logits.flat_rows()
    if logits.kind is Kind.PROB:  # 1, with a gradient of 0
        return 1 + 0 * source.statistics(logits.transform, rows).logsumexp
    shift = of_rows(logits.shift, rows)
    num_unmasked = source.count_classes(logits.transform)
    num_masked = logits.num_classes() - num_unmasked
    sums = source.logit_sums(logits.transform, rows, None) + num_unmasked * shift
    if num_masked:
        sums = sums + num_masked * logits.fill
    if logits.kind is Kind.LOGIT:
        return sums
    log_z = source.statistics(logits.transform, rows).logsumexp + shift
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
    _check_order(logits, call.argument(1, "dim", call.kwargs.get("axis")))
    return _result_over_classes(logits, call)


def _check_order(logits: Expression, dim: object) -> None:
    only_if(logits.kind in KINDS_WITH_VALUES and logits.is_class_dim(dim))
    only_if(torch.as_tensor(logits.coefficient).gt(0).all())


def _as_indices(logits: Expression, ids: Tensor, like: Tensor) -> Tensor:
    return (ids - logits.transform.classes.start).view(like.shape).to(like.device)


def _finished(logits: Expression, call: Call, values: Tensor, like: Tensor) -> Tensor:
    """Over a single class the call changes nothing, and it does the rest of what it was asked."""
    result: Tensor = call.on(values.view(logits.shape_with(1)).to(like.device))
    return result.to(like.dtype)
