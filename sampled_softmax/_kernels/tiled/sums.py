"""The loops over the tiles. Each takes a problem that is in order."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..records import Needs, Problem, Reduction, Statistics
from .columns import ColumnGradients, cut, every_class
from .passes import Columns, Kept, Operands, Passes
from .products import product
from .tiles import Tile, grid, padded_slots, row_tiles, rows_in_tile, whole_rows


class Sums(NamedTuple):
    """Of each row over its candidates. A candidate's *weight* is its share of the row's softmax,
    or of a thinning's points, times the cap's derivative."""

    log_sum: Tensor  # (N, 1)
    mean_vectors: Tensor | None = None  # (N, d), Σ weight × vector: log_sum's gradient in h
    weights: Tensor | None = None  # (G, n, m), times `weights_scale`, if they are to be saved
    kept_ids: Tensor | None = None  # (N, k), of a thinning
    kept_weights: Tensor | None = None  # (N, k)
    statistics: Statistics | None = None


class LossAndGradients(NamedTuple):
    loss: Tensor
    grad_target_logits: Tensor  # (N, 1)
    grad_hidden: Tensor | None  # (N, d), the candidates' part of it
    columns: ColumnGradients | None


def weights_scale(problem: Problem) -> float:
    """What the weights are multiplied by, or in float16 a share of 1 / V would lose its digits."""
    return 256.0 if problem.dtype == torch.float16 else 1.0


def unthinned(
    passes: Passes,
    problem: Problem,
    operands: Operands,
    needs: Needs,
    saves_weights: bool,
    with_statistics: bool,
) -> Sums:
    """It goes over slices of the candidates, and joins their sums. Saved weights are one tile."""
    scale = weights_scale(problem)
    all_columns = _columns(problem, operands)
    if saves_weights:
        slot_slices = [slice(0, padded_slots(problem))]
        tiles = row_tiles(problem, len(operands.hidden))
    else:
        slot_slices, tiles = grid(problem)

    def of_tile(columns: Columns, tile: Tile) -> Sums:
        logits = passes.logits(problem, operands, columns, tile, with_statistics)
        sums = Sums(logits.log_sum, statistics=logits.statistics() if with_statistics else None)
        if not (needs.hidden or saves_weights):
            return sums
        weights = logits.weights(logits.log_sum, scale)
        del logits
        return sums._replace(
            mean_vectors=_weighted_sums(weights, columns, tile) if needs.hidden else None,
            weights=weights if saves_weights else None,
        )

    total = None
    statistics = []
    for slots in slot_slices:
        columns = cut(problem, all_columns, slots)
        sums = _of_all_rows([of_tile(columns, tile) for tile in tiles])
        if sums.statistics is not None:
            top_ids = sums.statistics.top_ids + slots.start
            statistics.append(sums.statistics._replace(top_ids=top_ids))
        total = sums if total is None else _joined(total, sums)
    assert total is not None

    if total.mean_vectors is not None and scale != 1:
        total.mean_vectors.div_(scale)
    return total._replace(statistics=_joined_statistics(statistics) if statistics else None)


def thinned(
    passes: Passes, problem: Problem, operands: Operands, needs: Needs, with_statistics: bool
) -> Sums:
    """Every candidate is scored, and those at the points are kept."""
    thinning = problem.thinning
    assert thinning is not None
    columns = _whole(problem, operands)

    top_derivatives = []

    def of_tile(tile: Tile) -> Sums:
        logits = passes.logits(problem, operands, columns, tile, with_statistics)
        statistics = None
        if with_statistics:
            statistics = logits.statistics()
            top_derivatives.append(logits.leave_out_top())
        kept = logits.keep(thinning._replace(offsets=thinning.offsets[tile.rows]))
        return Sums(
            logits.log_sum, kept_ids=kept.slots, kept_weights=kept.weights, statistics=statistics
        )

    most_rows = rows_in_tile(operands.hidden, padded_slots(problem), passes.IN_PLACE)
    sums = _of_all_rows([of_tile(tile) for tile in row_tiles(problem, most_rows)])
    if with_statistics:
        sums = _with_top(sums, [each for each in top_derivatives if each is not None])
    assert sums.kept_ids is not None and sums.kept_weights is not None
    slots = sums.kept_ids

    if needs.hidden:
        kept = Kept(slots, sums.kept_weights)
        sums = sums._replace(mean_vectors=passes.weighted_sums(columns.vectors, kept))
    if problem.candidates is not None:
        ids = problem.candidates.ids.gather(1, slots.view(problem.sizes().groups, -1))
        sums = sums._replace(kept_ids=ids.view(slots.shape))
    if sums.statistics is not None:  # which are of every class, so that a slot is an id
        sums = sums._replace(statistics=sums.statistics._replace(points=slots[:, 1:]))
    return sums


def fused(
    passes: Passes, problem: Problem, operands: Operands, needs: Needs, reduction: Reduction
) -> LossAndGradients:
    """A tile has whole rows, so their losses are known, and it serves both gradients at once."""
    columns = _whole(problem, operands)
    column_gradients = ColumnGradients(problem, operands.hidden) if needs.table else None
    losses = []
    of_targets = []
    of_hidden = []
    for tile in row_tiles(problem, whole_rows(problem, passes.IN_PLACE)):
        logits = passes.logits(problem, operands, columns, tile)
        found = passes.losses(
            reduction, problem.batch.valid, tile.rows, logits.log_sum, operands.target_logits
        )
        losses.append(found.loss)
        of_targets.append(found.grad_target_logits)
        grads = logits.weights(logits.log_sum, found.grad_log_sum)
        del logits  # so that two tiles are never held at once
        if column_gradients is not None:
            column_gradients.add(tile, 0, grads)
        if needs.hidden:
            of_hidden.append(_weighted_sums(grads, columns, tile))
        del grads
    return LossAndGradients(
        loss=losses[0] if len(losses) == 1 else torch.stack(losses).sum(),
        grad_target_logits=_concatenated(of_targets),
        grad_hidden=_concatenated(of_hidden) if needs.hidden else None,
        columns=column_gradients,
    )


def recomputed_gradients(
    passes: Passes, problem: Problem, log_sum: Tensor, grad_log_sum: Tensor
) -> ColumnGradients:
    """The candidates' gradients, from logits that are computed again."""
    operands = passes.gather(problem)
    all_columns = _columns(problem, operands)
    gradients = ColumnGradients(problem, operands.hidden)
    slot_slices, tiles = grid(problem)
    for slots in slot_slices:
        columns = cut(problem, all_columns, slots)
        for tile in tiles:
            logits = passes.logits(problem, operands, columns, tile)
            grads = logits.weights(log_sum[tile.rows], grad_log_sum[tile.rows])
            gradients.add(tile, slots.start, grads)
            del logits, grads
    return gradients


def _with_top(sums: Sums, cap_derivatives: list[Tensor]) -> Sums:
    """What is kept becomes (N, 1 + k): the likeliest slot with its exact share, and then those at
    the points. Under a cap, each tile has given the derivatives at its likeliest slots."""
    assert sums.kept_ids is not None and sums.kept_weights is not None
    assert sums.statistics is not None
    rest = sums.statistics.rest
    top_share = (1 + rest).reciprocal_()
    top_weight = top_share * _concatenated(cap_derivatives) if cap_derivatives else top_share
    return sums._replace(
        kept_ids=torch.cat([sums.statistics.top_ids, sums.kept_ids], 1),
        kept_weights=torch.cat([top_weight, sums.kept_weights.mul_(rest * top_share)], 1),
    )


def _joined(earlier: Sums, later: Sums) -> Sums:
    """Of the same rows over two slices of the candidates."""
    log_sum = torch.logaddexp(earlier.log_sum, later.log_sum)
    if earlier.mean_vectors is None or later.mean_vectors is None:
        return Sums(log_sum)
    later_share = (later.log_sum - log_sum).exp()
    return Sums(log_sum, earlier.mean_vectors.lerp_(later.mean_vectors, later_share))


def _joined_statistics(of_slices: list[Statistics]) -> Statistics:
    entropies = torch.cat([each.entropy for each in of_slices], 1)  # (N, slices), as are the others
    tops = torch.cat([each.top_logits for each in of_slices], 1)
    ids = torch.cat([each.top_ids for each in of_slices], 1)
    rests = torch.cat([each.rest for each in of_slices], 1)

    top, best = tops.max(1, keepdim=True)
    log_sums = (tops - top) + rests.log1p()  # less the top, which would take their digits
    log_shares = log_sums.log_softmax(1)
    return Statistics(
        entropy=(log_shares.exp() * (entropies - log_shares)).sum(1, keepdim=True),
        top_logits=top,
        top_ids=ids.gather(1, best),
        rest=log_sums.exp().scatter_(1, best, rests.gather(1, best)).sum(1, keepdim=True),
    )


def _columns(problem: Problem, operands: Operands) -> Columns:
    if operands.columns is None:
        return every_class(problem, padded_slots(problem))
    return operands.columns


def _whole(problem: Problem, operands: Operands) -> Columns:
    return cut(problem, _columns(problem, operands), slice(0, padded_slots(problem)))


def _weighted_sums(weights: Tensor, columns: Columns, tile: Tile) -> Tensor:
    return product(weights, columns.vectors[tile.groups]).flatten(0, 1)


def _of_all_rows(of_tiles: list[Sums]) -> Sums:
    if len(of_tiles) == 1:
        return of_tiles[0]

    def joined(field: Sequence[Tensor | None]) -> Tensor | None:
        tensors = [each for each in field if each is not None]
        return torch.cat(tensors) if tensors else None

    statistics = [each.statistics for each in of_tiles if each.statistics is not None]
    return Sums(
        log_sum=torch.cat([each.log_sum for each in of_tiles]),
        mean_vectors=joined([each.mean_vectors for each in of_tiles]),
        kept_ids=joined([each.kept_ids for each in of_tiles]),
        kept_weights=joined([each.kept_weights for each in of_tiles]),
        statistics=Statistics._make(map(joined, zip(*statistics, strict=True)))
        if statistics
        else None,
    )


def _concatenated(tensors: list[Tensor]) -> Tensor:
    """``torch.cat`` would copy a single one."""
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors)
