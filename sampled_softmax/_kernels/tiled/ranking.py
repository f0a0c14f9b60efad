"""Each row's k largest logits, and its target's rank."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._core.dtypes import without_autocast
from ..._core.groups import slices
from ..._torch.private import is_exporting
from ..records import LOWEST, Filter, Problem, Ranking
from . import tiles
from .columns import cut, every_class
from .logits import score
from .passes import Columns, Passes

_MOST_ROWS = 256  # in a tile
_MOST_EXPORTED_SLICES = 64  # since an export unrolls the loop over them
_MOST_SLOTS = 1 << 24  # in a slice. float32 counts no further
_SEGMENT = 128  # logits
_TIE = 16  # roundings, by which two products of the same vectors may differ


def top(passes: Passes, problem: Problem, filter: Filter, k: int) -> Ranking:
    classes = every_class(problem, problem.scorer.weight.shape[0])
    found = [_top_of(passes, problem, filter, k, classes, *tile) for tile in _tiles(problem, k)]
    logits = torch.cat([each.logits for each in found])
    ids = torch.cat([each.ids for each in found])
    return Ranking(
        logits=logits.masked_fill(logits <= LOWEST, -math.inf),
        ids=ids.masked_fill(logits == -math.inf, -1),
        log_z=torch.cat([each.log_z for each in found]),
    )


def _top_of(
    passes: Passes,
    problem: Problem,
    filter: Filter,
    k: int,
    classes: Columns,
    rows: slice,
    parts: list[slice],
) -> Ranking:
    """A class that does not pass the filter gets −inf, and any other at least LOWEST."""
    best = problem.batch.hidden[rows, :0]
    ids = best.long()
    log_z = best.new_full((best.shape[0], 1), -math.inf)
    for slots in parts:
        logits = _logits(problem, classes, rows, slots)
        log_z = torch.logaddexp(log_z, passes.row_log_sums(logits))
        if filter.offered is None and filter.withheld is None:  # which spares a pass
            values, columns = _largest(logits, k)
            values = values.clamp(min=LOWEST)
        else:
            _filter(logits.clamp_(min=LOWEST), filter, rows, slots, -math.inf)
            values, columns = _largest(logits, k)
        best, places = torch.cat([best, values], 1).topk(k)
        ids = torch.cat([ids, columns + slots.start], 1).gather(1, places)
    return Ranking(logits=best, ids=ids, log_z=log_z)


def _largest(logits: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """``topk``, which would read a long row five times on a card.

    The k largest lie in the k segments with the largest maxima, or after the last whole segment.
    """
    width = logits.shape[1]
    segments = width // _SEGMENT
    if segments < 8 * k:
        values, columns = logits.topk(min(k, width))
        return values, columns

    end = segments * _SEGMENT
    maxima = logits[:, :end].unflatten(1, (segments, _SEGMENT)).amax(2)
    starts = maxima.topk(k, sorted=False).indices * _SEGMENT
    in_segments = starts[:, :, None] + torch.arange(_SEGMENT, device=logits.device)
    after = torch.arange(end, width, device=logits.device).expand(logits.shape[0], -1)
    columns = torch.cat([in_segments.flatten(1), after], 1)
    values, places = logits.gather(1, columns).topk(k)
    return values, columns.gather(1, places)


def rank(problem: Problem, filter: Filter) -> Tensor:
    """How many classes that pass the filter do not score below the target, (N,)."""
    classes = every_class(problem, problem.scorer.weight.shape[0])
    ranks = []
    for rows, parts in _tiles(problem, 1):
        lowest = _lowest_tie(problem, classes, rows)
        ahead = torch.zeros_like(problem.batch.target[rows, 0])
        for slots in parts:
            # In floats, since a card would cast a mask before summing it
            is_below = _logits(problem, classes, rows, slots).lt_(lowest)
            _filter(is_below, filter, rows, slots, 1)
            ahead += is_below.shape[1] - is_below.sum(1).long()
        ranks.append(ahead)
    return torch.cat(ranks)


def _tiles(problem: Problem, k: int) -> Iterator[tuple[slice, list[slice]]]:
    """Some rows, and their slices of the classes."""
    classes = problem.scorer.weight.shape[0]
    if is_exporting():  # no loop may depend on the batch
        yield slice(None), slices(classes, max(k, 4096, math.ceil(classes / _MOST_EXPORTED_SLICES)))
        return
    size = tiles.tile_size(problem.batch.hidden)
    most_rows = max(1, min(_MOST_ROWS, size // (8 * k)))  # so that a slice has many times k
    for rows in slices(len(problem.batch.hidden), most_rows):
        width = max(k + tiles.ALIGNMENT, min(_MOST_SLOTS, size // max(1, rows.stop - rows.start)))
        yield rows, slices(classes, tiles.aligned(width))


def _logits(problem: Problem, columns: Columns, rows: slice, slots: slice) -> Tensor:
    columns = cut(problem, columns, slots)
    hidden = problem.batch.hidden[None, rows]
    with without_autocast(hidden):
        logits = score(problem.scorer, hidden, columns.vectors, columns.offsets).logits[0]
    if columns.corrections is not None:
        logits.add_(columns.corrections)
    return logits


def _filter(values: Tensor, filter: Filter, rows: slice, slots: slice, fill: float) -> None:
    """Write ``fill`` where a class does not pass."""
    if filter.offered is not None:
        values.masked_fill_(~filter.offered[slots], fill)
    if filter.withheld is not None:
        columns = filter.withheld[rows] - slots.start
        is_outside = (columns < 0) | (columns >= values.shape[1])
        # Ids of other slices go to the first column, and write what it is to hold anyway.
        first = values[:, :1].masked_fill((columns == 0).any(1, keepdim=True), fill)
        values.scatter_(1, columns.masked_fill(is_outside, 0), first.where(is_outside, fill))


def _lowest_tie(problem: Problem, classes: Columns, rows: slice) -> Tensor:
    """The least logit that a copy of each row's target could get, (n, 1).

    Products of different shapes add their terms in different orders, and so round differently.
    """
    target = problem.batch.target[rows, 0]
    offsets = None if classes.offsets is None else classes.offsets[:, target]
    targets = Columns(classes.vectors[:, target], offsets, corrections=None)
    slots = slice(0, target.shape[0])
    logits = _logits(problem, targets, rows, slots).diagonal()

    terms = problem.batch.hidden[rows] * cut(problem, targets, slots).vectors[0]
    size = terms.abs_().sum(1) / problem.scorer.temperature + logits.abs()
    return (logits - _TIE * torch.finfo(logits.dtype).eps * size).unsqueeze(1)
