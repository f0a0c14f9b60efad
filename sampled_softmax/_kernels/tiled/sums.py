"""The ways through the tiles. Each takes a problem in order, and returns tensors by name:

log_sum (N, 1)
means (N, d)                  Σ weight × vector over a row's candidates, if the input needs it
weights (G, n, m)             the shared candidates', if they are to be saved
own_ids, own_weights (N, J)   the candidates that are added to the table's gradient row by row
statistics                    a ``Statistics``, if they are asked for
"""

from typing import Any

import torch
from torch import Tensor

from ..._core.operators import Fields
from ..records import Needs, Problem, Reduction, Statistics, Thinning
from .columns import SharedGradients, cut, every_class
from .passes import Columns, Logits, Operands, Passes
from .products import product
from .row_candidates import with_row_candidates
from .tiles import Tile, grid, row_tiles, whole_rows, width_of


def weights_scale(p: Problem) -> float:
    """What the weights are multiplied by, or in float16 a share of 1 / V would lose its digits."""
    return 256.0 if p.dtype == torch.float16 else 1.0


def summed(
    passes: Passes, p: Problem, o: Operands, needs: Needs, saves: bool, with_statistics: bool
) -> Fields:
    """Over all candidates. If it ``saves`` the weights, they are one tile."""
    everything, scale = _columns(p, o), weights_scale(p)
    cuts, tiles = ([slice(0, width_of(p))], row_tiles(p, len(o.hidden))) if saves else grid(p)
    log_sum: Any = None
    means: Any = None
    of_cuts = []
    for slots in cuts:
        columns, found = cut(p, everything, slots), []
        for tile in tiles:
            logits = passes.logits(p, o, columns, tile, with_statistics)
            part, statistics = logits.log_sum(), logits.statistics() if with_statistics else ()
            weights = logits.weights(part, scale) if needs.input or saves else None
            del logits
            of_tile = _means(weights, columns, tile) if needs.input else None
            found.append((part, of_tile, *statistics))
        (part, of_part, *others), before = _joined(found), log_sum
        if with_statistics:
            of_cut = Statistics._make(others)
            of_cuts.append(of_cut._replace(top_ids=of_cut.top_ids + slots.start))
        log_sum = part if before is None else torch.logaddexp(before, part)
        means = of_part if means is None else means.lerp_(of_part, (part - log_sum).exp())
    means = means.div_(scale) if needs.input and scale != 1 else means
    sums = {"log_sum": log_sum, "means": means, "weights": weights if saves else None}
    if with_statistics:
        sums["statistics"] = _of_whole_rows(of_cuts)

    if (candidates := p.row_candidates()) is not None:
        own = with_row_candidates(p, o.hidden, slice(None), log_sum)
        sums |= {"log_sum": own.log_sum, "own_ids": candidates.row_ids, "own_weights": own.weights}
        if needs.input:
            means.mul_(own.shares).add_(own.means)
        if saves:
            sums["weights"].mul_(tiles[0].of(own.shares))
    return sums


def thinned(
    passes: Passes, p: Problem, o: Operands, needs: Needs, with_statistics: bool = False
) -> Fields:
    """Every candidate is scored, and those at the points are kept."""
    assert p.thinning is not None
    columns, candidates, found = _whole(p, o), p.row_candidates(), []
    # A tile has enough rows to pay for reading the candidates.
    for tile in row_tiles(p, max(whole_rows(p), o.hidden.shape[1] // 4, 1)):
        logits = passes.logits(p, o, columns, tile, with_statistics)
        statistics = logits.statistics() if with_statistics else ()
        log_sum, shares, row_weights, row_means = logits.log_sum(), None, None, None
        if candidates is not None:
            own = with_row_candidates(p, o.hidden, tile.rows, log_sum)
            log_sum, shares, row_weights, row_means = own
        points = p.thinning._replace(offsets=p.thinning.offsets[tile.rows])
        if isinstance(statistics, Statistics):
            kept = _top_and_points(logits, statistics, points)
        else:
            kept = logits.keep(points, shares)
        found.append((log_sum, *kept, row_weights, row_means, *statistics))
        del logits
    log_sum, slots, weights, of_rows, their_means, *others = _joined(found)
    means = passes.weighted_sums(columns.vectors, slots, weights) if needs.input else None
    ids = slots
    if p.sample is not None:
        ids = p.sample.shared.ids.gather(1, slots.view(p.sizes()[0], -1)).view(slots.shape)
    if candidates is not None:
        ids, weights = torch.cat([ids, candidates.row_ids], 1), torch.cat([weights, of_rows], 1)
        means = None if means is None else means.add_(their_means)
    sums = {"log_sum": log_sum, "means": means, "own_ids": ids, "own_weights": weights}
    if with_statistics:
        sums["statistics"] = Statistics._make(others)._replace(points=ids[:, 1:])
    return sums


def _top_and_points(logits: Logits, found: Statistics, points: Thinning) -> tuple[Tensor, Tensor]:
    """The slots and their weights, (rows, 1 + k): the likeliest, and then those of the points."""
    top_share = 1 / (1 + found.rest)
    top_weight = top_share * logits.leave_out_top()
    slots, weights = logits.keep(points, None)
    weights *= found.rest * top_share
    return torch.cat([found.top_ids, slots], 1), torch.cat([top_weight, weights], 1)


def fused(passes: Passes, p: Problem, o: Operands, needs: Needs, r: Reduction) -> Fields:
    """A tile has whole rows, so their losses are known, and it serves both gradients at once.
    ``means`` include the gradient at log_sum."""
    columns, found = _whole(p, o), []
    shared = SharedGradients(p, o.hidden) if needs.table else None
    for tile in row_tiles(p, whole_rows(p)):
        logits = passes.logits(p, o, columns, tile)
        log_sum = logits.log_sum()
        loss, grad, of_target = passes.losses(r, p.batch.valid, tile.rows, log_sum, o.target_logits)
        grads = logits.weights(log_sum, grad)
        del logits
        if shared is not None:
            shared.add(tile, 0, grads)
        found.append((loss[None], of_target, _means(grads, columns, tile) if needs.input else None))
        del grads
    losses, grad_logits, means = _joined(found)
    sums = {"loss": losses.sum() if len(found) > 1 else loss, "grad_logits": grad_logits}
    of_shared = {} if shared is None else {"shared": shared.weight, "shared_bias": shared.bias}
    return {**sums, "means": means, **of_shared}


def shared_gradients(
    passes: Passes, p: Problem, log_sum: Tensor, grad_log_sum: Tensor
) -> SharedGradients:
    """From logits that are computed again."""
    o, (cuts, tiles) = passes.gather(p), grid(p)
    everything, shared = _columns(p, o), SharedGradients(p, o.hidden)
    for slots in cuts:
        columns = cut(p, everything, slots)
        for tile in tiles:
            logits = passes.logits(p, o, columns, tile)
            shared.add(
                tile, slots.start, logits.weights(log_sum[tile.rows], grad_log_sum[tile.rows])
            )
            del logits
    return shared


def _of_whole_rows(of_cuts: list[Statistics]) -> Statistics:
    entropies = torch.cat([cut.entropy for cut in of_cuts], 1)  # (N, cuts), as are the others
    tops = torch.cat([cut.top_logits for cut in of_cuts], 1)
    ids = torch.cat([cut.top_ids for cut in of_cuts], 1)
    rests = torch.cat([cut.rest for cut in of_cuts], 1)
    top, best = tops.max(1, True)
    log_sums = (tops - top) + rests.log1p()  # less the top, which would take their digits
    log_shares = log_sums.log_softmax(1)
    entropy = (log_shares.exp() * (entropies - log_shares)).sum(1, True)
    rest = log_sums.exp().scatter_(1, best, rests.gather(1, best)).sum(1, True)
    return Statistics(entropy, top, ids.gather(1, best), rest, points=None)


def _columns(p: Problem, o: Operands) -> Columns:
    return every_class(p, width_of(p)) if o.sample is None else o.sample


def _whole(p: Problem, o: Operands) -> Columns:
    return cut(p, _columns(p, o), slice(0, width_of(p)))


def _means(weights: Any, columns: Columns, tile: Tile) -> Tensor:
    return product(weights, columns.vectors[tile.groups]).flatten(0, 1)


def _joined(of_tiles: list[Any]) -> list[Any]:
    """Each of the tiles' results, for all rows."""
    if len(of_tiles) == 1:
        return list(of_tiles[0])
    return [None if each[0] is None else torch.cat(each) for each in zip(*of_tiles, strict=True)]
