"""Reductions: the operations whose result the logits' origin can give.

Every value is exact, but for a mean or a sum of cross-entropies if ``num_samples`` was given.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core.checks import check_range
from .._core.dtypes import sum_dtype
from .._loss import Objective
from .._loss.objective import reduced
from .calls import Call, Function, functions, name_of, only_if, table
from .formula import Formula, Kind, Scoring
from .layout import class_index
from .origin import Origin, computed_once

_MOST_PICKED = 128  # classes for each row. Each needs a vector's memory
_MEAN, _NLL, _MAX = functions("mean"), functions("nll_loss"), functions("max")
Reduction = Callable[[Origin, Formula, Call], Any]


def _cross_entropy(origin: Origin, f: Formula, call: Call) -> Tensor:
    rows, target, given, s = f.rows.select(f.dim, 0), call.args[1], dict(call.kwargs), f.scoring
    only_if(f.dim == min(1, rows.dim()) and f.has_its_softmax())
    only_if(f.kind is Kind.LOG_PROB or call.function not in _NLL)
    only_if(type(target) is Tensor and target.dtype in (torch.long, torch.uint8))
    only_if((target.shape, target.device) == (rows.shape, rows.device) and not target.is_meta)
    only_if((given.pop("size_average", None), given.pop("reduce", None)) == (None, None))
    only_if(s.masked is None or not given.get("label_smoothing"))

    # The logits may have been moved, as Accelerate does with a model on several devices.
    device, weights = origin.hidden.device, given.pop("weight", None)
    if weights is not None:
        only_if(weights.shape == (len(s.classes),))
        weights = torch.nn.functional.pad(
            weights.to(device), (s.classes.start, s.size - s.classes.stop)
        )
    objective = origin.options.objective(origin.count_classes(s), class_weight=weights, **given)
    objective.check(s.size)
    ids, counted = _counted(origin, s, target.flatten().to(device, torch.long), objective, call)
    numbers = None if f.has_every_row and counted is None else rows.flatten().to(device)
    if counted is not None and numbers is not None:
        numbers, ids = numbers[counted], ids[counted]

    is_chunk = 2 * rows.numel() <= len(origin.hidden)
    objective = objective._replace(ignore_index=torch.iinfo(torch.long).min)  # none is left
    loss = _loss_of_rows(origin, s, numbers, ids, objective, is_chunk)
    if objective.reduction == "none":
        if counted is not None:
            loss = loss.new_zeros(rows.numel()).index_copy(0, counted, loss)
        loss = loss.view(rows.shape)
    # Autocast takes a loss in at least float32.
    dtype = sum_dtype(f.dtype) if torch.is_autocast_enabled(rows.device.type) else f.dtype
    return loss.to(rows.device, dtype)


def _counted(
    origin: Origin, s: Scoring, target: Tensor, objective: Objective, call: Call
) -> tuple[Tensor, Tensor | None]:
    """The targets' ids in the layer, and the places of those that count, or None for all."""
    is_ignored = target == objective.ignore_index
    ids, counts = target + s.classes.start if s.classes.start else target, [is_ignored.sum()]
    if (excluded := origin.excluded(s)) is not None:
        counts.append((torch.isin(ids, excluded) & ~is_ignored).sum())
    ignored, *impossible = origin.weight.check(name_of(call.function), *counts)
    only_if(not any(impossible))
    return ids, is_ignored.to(torch.uint8).argsort(stable=True)[:-ignored] if ignored else None


def _loss_of_rows(
    origin: Origin, s: Scoring, rows: Tensor | None, ids: Tensor, o: Objective, is_chunk: bool
) -> Tensor:
    options, classes = origin.options, origin.count_classes(s)
    is_reduced, learns = o.reduction != "none", torch.is_grad_enabled()
    if learns and is_reduced and not options.takes_all(classes):
        origin.layer.observer.note(origin, "sampled cross_entropy")
        return origin.loss(s, rows, ids, o, is_chunk)

    name = "cross_entropy" if is_reduced else "cross_entropy for each row"
    origin.layer.observer.note(origin, f"exact {name}")
    with computed_once():
        # With an exact gradient the loss's own kernel is faster, and only it has a sparse one.
        if learns and options.thinning(classes) is None and (is_reduced or o.sparse):
            return origin.loss(s, rows, ids, o, is_chunk)
        if rows is None:
            rows = torch.arange(len(ids), device=ids.device)
        return _exact_loss(origin, s, rows, ids, o)


def _exact_loss(origin: Origin, s: Scoring, rows: Tensor, ids: Tensor, o: Objective) -> Tensor:
    check_range("target", ids, s.size)
    losses, weights = -_log_probs(origin, s, rows, ids), None
    if o.class_weight is not None:
        weights = o.class_weight[ids, None].to(losses.dtype)
        losses = weights[:, 0] * losses
    if epsilon := o.label_smoothing:
        total = len(s.classes) if o.class_weight is None else o.class_weight.sum()
        log_z = origin.statistics(s, rows).logsumexp
        uniform = (total * log_z - origin.logit_sums(s, rows, o.class_weight)) / len(s.classes)
        losses = (1 - epsilon) * losses + epsilon * uniform
    return reduced(
        losses[:, None], torch.ones_like(ids, dtype=torch.bool)[:, None], weights, o.reduction
    )


def _exact(reduction: Reduction) -> Reduction:
    def checked(origin: Origin, f: Formula, call: Call) -> Any:
        origin.weight.check(name_of(call.function))
        with computed_once():
            result = reduction(origin, f, call)
        origin.layer.observer.note(origin, f"exact {name_of(call.function)}")
        return result

    return checked


@_exact
def _gathered(origin: Origin, f: Formula, call: Call) -> Tensor:
    """The call picks from the rows' numbers and the classes' ids as it would from the values."""
    only_if(f.kind in (Kind.LOGIT, Kind.LOG_PROB, Kind.PROB))
    classes, along = f.scoring.classes, [-1 if dim == f.dim else 1 for dim in range(f.rows.dim())]
    count = call.on(f.rows.new_zeros((), dtype=torch.bool).expand(f.shape())).numel()
    only_if(count <= _MOST_PICKED * f.numbers().numel())
    ids = torch.arange(classes.start, classes.stop, device=f.rows.device).view(along)
    rows, ids = (call.on(x.expand(f.shape())).to(origin.hidden.device) for x in (f.numbers(), ids))
    values = _values_at(origin, f, rows.flatten(), ids.flatten())
    return values.view(rows.shape).to(f.rows.device, f.dtype, copy=True)


def _indexed(origin: Origin, f: Formula, call: Call) -> Any:
    """By a tensor or a list. Any other index gives a view, which might be written to."""
    index, place = class_index(f, call.args[1])
    which = None if place is None else index[place]
    only_if(type(which) in (list, range) or (type(which) is Tensor and which.dim()))
    return _gathered(origin, f, call)


@_exact
def _logsumexp(origin: Origin, f: Formula, call: Call) -> Tensor:
    only_if(f.kind is Kind.LOGIT)
    rows, like = _rows_reduced(origin, f, call)
    return _finished(f, call, origin.statistics(f.scoring, rows).logsumexp + f.scoring.shift, like)


@_exact
def _sum(origin: Origin, f: Formula, call: Call) -> Tensor:
    only_if(f.kind is not Kind.PROB)
    (rows, like), s = _rows_reduced(origin, f, call), f.scoring
    only_if(like.is_floating_point())
    if f.kind in (Kind.LOGIT, Kind.LOG_PROB):
        masked = len(s.classes) - (classes := origin.count_classes(s))
        sums = origin.logit_sums(s, rows, None) + classes * s.shift + (masked and masked * s.fill)
        if f.kind is Kind.LOG_PROB:
            sums = sums - len(s.classes) * (origin.statistics(s, rows).logsumexp + s.shift)
    else:
        known = origin.statistics(s, rows)
        is_entropy = f.kind is Kind.PROB_TIMES_LOG_PROB
        sums = -known.entropy if is_entropy else known.logsumexp + s.shift - known.entropy
    divisor = len(s.classes) if call.function in _MEAN else 1
    return _finished(f, call, sums * (f.coefficient / divisor), like)


@_exact
def _argmax(origin: Origin, f: Formula, call: Call) -> Any:
    """``max`` over a dimension too."""
    only_if(f.kind in (Kind.LOGIT, Kind.LOG_PROB, Kind.PROB) and f.coefficient > 0)
    only_if(f.is_class_dim(call.argument(1, "dim", call.kwargs.get("axis"))))
    rows, like = _rows_reduced(origin, f, call)
    ids = origin.statistics(f.scoring, rows).argmax
    places = (ids - f.scoring.classes.start).view(like.shape).to(like.device)
    if call.function not in _MAX:
        return places
    values = _values_at(origin, f, rows, ids).view(like.shape).to(like, copy=True)
    return torch.return_types.max((values, places))


def _rows_reduced(origin: Origin, f: Formula, call: Call) -> tuple[Tensor, Tensor]:
    """The rows' numbers, and a tensor like the result, if the call reduces over the classes."""
    results = [call.on(f.one_value().expand(f.shape(classes))) for classes in (1, 2)]
    of_one, of_two = (each[0] if isinstance(each, tuple) else each for each in results)
    only_if(of_one.shape == of_two.shape)
    return f.numbers().flatten().to(origin.hidden.device), of_one


def _finished(f: Formula, call: Call, of_rows: Tensor, like: Tensor) -> Tensor:
    """Over a single class the call changes nothing, and it does the rest of what it was asked."""
    result: Tensor = call.on(of_rows.view(f.shape(1)).to(like.device)).to(like.dtype)
    return result


def _values_at(origin: Origin, f: Formula, rows: Tensor, ids: Tensor) -> Tensor:
    s = f.scoring
    if f.kind is Kind.LOGIT:
        return _logits(origin, s, rows, ids) + s.shift
    log_probs = _log_probs(origin, s, rows, ids)
    return f.coefficient * (log_probs.exp() if f.kind is Kind.PROB else log_probs)


def _logits(origin: Origin, s: Scoring, rows: Tensor, ids: Tensor) -> Tensor:
    """Without the shift."""
    logits = origin.logits(s, rows, ids)
    if s.masked is None:
        return logits
    fill = s.fill - s.shift if s.fill >= torch.finfo(logits.dtype).min else -math.inf
    return logits.masked_fill(s.masked.to(ids.device)[ids], fill)


def _log_probs(origin: Origin, s: Scoring, rows: Tensor, ids: Tensor) -> Tensor:
    known = origin.statistics(s, rows, ids)
    if (is_target := known.target == ids).all():
        return known.log_probs
    others = _logits(origin, s, rows, ids) - known.logsumexp
    # That difference has the logits' rounding, which could make the top's probability 1.
    of_top = known.top_log_prob + (others - others.detach())
    return known.log_probs.where(is_target, of_top.where(known.argmax == ids, others))


REDUCTIONS: dict[Function, Reduction] = table(
    {
        _cross_entropy: "cross_entropy nll_loss",
        _gathered: "gather take_along_dim",
        _indexed: "__getitem__",
        _logsumexp: "logsumexp",
        _sum: "sum mean",
        _argmax: "argmax max",
    }
)
