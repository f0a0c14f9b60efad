"""Each row's k largest logits, and its target's rank."""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.dtypes import without_autocast
from ..._core.groups import slices
from ..._torch.private import is_exporting
from ..records import LOWEST, Filter, Problem
from ..tiled import tiles
from ..tiled.columns import cut, every_class
from ..tiled.passes import Columns
from ..tiled.scores import score


def _tiles(p: Problem, k: int) -> Iterator[tuple[slice, list[slice]]]:
    """Some rows, and their slices of the classes."""
    size, tile = p.scorer.weight.shape[0], tiles.tile_size(p.batch.hidden)
    if is_exporting():  # loops are unrolled, and none may depend on the batch
        yield slice(None), slices(size, max(k, 4096, -(-size // 64)))
        return
    count, step = len(p.batch.hidden), max(1, min(256, tile // (8 * k)))
    for rows in slices(count, step):
        width = max(k + tiles.ALIGNMENT, tile // max(1, rows.stop - rows.start))
        yield rows, slices(size, tiles.aligned(width))


def _logits(p: Problem, columns: Columns, rows: slice, slots: slice) -> Tensor:
    vectors, offsets, corrections, _ = cut(p, columns, slots)
    with without_autocast(vectors):
        logits = score(p.scorer, p.batch.hidden[None, rows], vectors, offsets)[0][0]
    return logits if corrections is None else logits.add_(corrections)


def _filtered(values: Tensor, filter: Filter, rows: slice, slots: slice, nothing: float) -> Tensor:
    if filter.offered is not None:
        values = values.masked_fill(~filter.offered[slots], nothing)
    if filter.exclude is not None:  # ids of other slices go to a column on either side
        columns = (filter.exclude[rows] - slots.start).clamp(-1, slots.stop - slots.start) + 1
        values = F.pad(values, (1, 1)).scatter_(1, columns, nothing)[:, 1:-1]
    return values


def top(p: Problem, filter: Filter, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """The k largest logits that pass the filter (N, k), their ids (N, k) and log Z (N, 1).

    Where fewer pass, the rest are −inf with id −1.
    """
    classes, results = every_class(p, p.scorer.weight.shape[0]), []
    for rows, parts in _tiles(p, k):
        best = p.batch.hidden[rows, :0]
        ids, log_z = best.long(), best.new_full((best.shape[0], 1), -math.inf)
        for slots in parts:
            logits = _logits(p, classes, rows, slots)
            log_z = torch.logaddexp(log_z, logits.logsumexp(1, keepdim=True))
            logits = _filtered(logits.clamp_(min=LOWEST), filter, rows, slots, -math.inf)
            values, columns = logits.topk(min(k, logits.shape[1]))
            best, places = torch.cat([best, values], 1).topk(k)
            ids = torch.cat([ids, columns + slots.start], 1).gather(1, places)
        results.append((best, ids, log_z))
    best, ids, log_z = (torch.cat(each) for each in zip(*results, strict=True))
    ids = ids.masked_fill(best == -math.inf, -1)
    return best.masked_fill(best <= LOWEST, -math.inf), ids, log_z


def _lowest_tie(p: Problem, classes: Columns, rows: slice) -> Tensor:
    """The least logit that a copy of each row's target could get, (n, 1).

    Products of different shapes add their terms in different orders, and so round differently.
    """
    target, hidden = p.batch.target[rows, 0], p.batch.hidden[rows]
    offsets = None if classes.offsets is None else classes.offsets[:, target]
    among, slots = Columns(classes.vectors[:, target], offsets, None), slice(0, target.shape[0])
    logits = _logits(p, among, rows, slots).diagonal()
    terms = (hidden * cut(p, among, slots).vectors[0]).abs_().sum(1) / p.scorer.temperature
    return (logits - 16 * torch.finfo(logits.dtype).eps * (terms + logits.abs())).unsqueeze(1)


def rank(p: Problem, filter: Filter) -> Tensor:
    """How many classes that pass the filter do not score below the target, (N,)."""
    classes, ranks = every_class(p, p.scorer.weight.shape[0]), []
    for rows, parts in _tiles(p, 1):
        lowest, ahead = _lowest_tie(p, classes, rows), torch.zeros_like(p.batch.target[rows, 0])
        for slots in parts:
            below = _logits(p, classes, rows, slots) < lowest
            ahead += _filtered(~below, filter, rows, slots, 0).sum(1)
        ranks.append(ahead)
    return torch.cat(ranks)
