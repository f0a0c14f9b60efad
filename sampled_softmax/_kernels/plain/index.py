"""An inverted index of the classes: assigning them to cells, and drawing row candidates."""

import math

import torch
from torch import Tensor

from ..._core.batch import Batch
from ..._core.dtypes import without_autocast
from ..._core.groups import out_of_groups
from ..._core.sample import Candidates, RowCandidates, Sample
from ..records import Codebooks, Index
from ..tiled.tiles import parts

_BELOW_ONE = 1 - 1e-15
_MIN_LOGIT = -25  # of a code, under the row's best, so that no sum is 0
_CELL_OFFSET, _REPEAT_OFFSET = 0.41421356237309515, 0.6180339887498949  # irrational, so they spread


def assign_cells(vectors: Tensor, weights: Tensor, books: Codebooks) -> tuple[Tensor, Tensor]:
    """Each vector's cell, and its product with the last probe. Adds to the totals."""
    (coarse, fine), products = books.loads.shape, vectors @ books.probes.t()
    i = (products[:, :coarse] - books.lengths).argmax(1)
    j = (products[:, coarse:-1] - books.overlaps[i]).argmax(1)
    weighted, cells = vectors * weights[:, None], i * fine + j
    books.sums.index_add_(0, i, weighted).index_add_(0, j + coarse, weighted)
    books.loads.view(-1).index_add_(0, cells, weights)
    return cells, products[:, -1]


def draw_rows(
    index: Index, batch: Batch, shared: Candidates, expected: Tensor, uniform: Tensor, r: int
) -> Sample:
    """Add r candidates for each row to the groups' samples. ``uniform`` is (2, N).

    ``expected`` (K, V) is each class's count e in the groups' samples, and now becomes
    e + r·q(c | h). But a class with e = 1 is left to the group's sample, and a row's draws of it
    are unused, as are those of padding.
    """
    (count, targets), (groups, m) = batch.target.shape, shared.ids.shape
    numbers = torch.arange(groups, device=uniform.device)[:, None].expand(-1, -(-count // groups))
    group = out_of_groups(numbers, count, shared.order)
    cluster, real = group[:, None] // (groups // len(expected)), batch.valid.any(1, True)
    row_ids, row_counts = group.new_empty(count, r), uniform.new_empty(count, r)
    target_counts = uniform.new_empty(count, targets)
    ratios = uniform.new_empty(count, m, dtype=torch.float32)
    for tile in parts(uniform, count, r * index.masses.shape[1] + len(index.masses) + 4 * m):
        a, b = _code_weights(index, batch.hidden[tile])
        of_coarse = a * (b @ index.masses.double().t())
        row_ids[tile] = _draw_classes(index, of_coarse, b, uniform[:, tile], r)

        ids = torch.cat([row_ids[tile], batch.target[tile], shared.ids[group[tile]]], 1)
        e, cells = expected[cluster[tile], ids], index.cells[ids].long()
        q = a.gather(1, cells // b.shape[1]) * b.gather(1, cells % b.shape[1])
        q = q * index.masses.take(cells) * index.shares[ids] / of_coarse.sum(1, True)
        of_rows, of_targets, of_shared = e.where(e == 1, e + r * q).split([r, targets, m], 1)
        row_counts[tile] = of_rows.where((e[:, :r] != 1) & real[tile], math.inf)
        target_counts[tile], ratios[tile] = of_targets, e[:, r + targets :] / of_shared
    shared = shared._replace(target_expected_counts=target_counts)
    return Sample(shared, RowCandidates(row_ids, row_counts, ratios))


def _code_weights(index: Index, hidden: Tensor) -> list[Tensor]:
    """a (N, I) and b (N, J), as in ``Index``."""
    with without_autocast(hidden):
        logits = torch.addmm(index.offsets, hidden.float(), index.centres.t()).nan_to_num_()
    books = logits.split(list(index.masses.shape), 1)
    return [(each - each.amax(1, True)).clamp_(min=_MIN_LOGIT).double().exp_() for each in books]


def _draw_classes(index: Index, of_coarse: Tensor, b: Tensor, uniform: Tensor, r: int) -> Tensor:
    """A row draws cells at r evenly spaced points, from its offset in ``uniform[0]``.

    ``uniform[1]`` picks the class in each, after an offset for the cell and for each earlier draw
    of that cell, modulo 1.
    """
    strata = torch.arange(r, device=uniform.device)
    i, points = _pick(of_coarse, (uniform[0, :, None] + strata) * (_BELOW_ONE / r))
    cells = i * b.shape[1] + _pick(index.masses[i] * b[:, None], points[..., None])[0][..., 0]
    repeats = (strata - torch.searchsorted(cells, cells)).double()
    points = (
        uniform[1, :, None] + cells.double() * _CELL_OFFSET + repeats * _REPEAT_OFFSET
    ).frac_()
    first, end = index.starts[cells, 1], index.starts[cells + 1, 1]
    sought = first + (points * (end - first)).long()
    return index.members[torch.searchsorted(index.running_sums, sought, right=True) - 1]


def _pick(lengths: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The stretches that points in [0, 1) fall in, and how far into them, again in [0, 1)."""
    ends = lengths.cumsum(-1)
    points = points * ends[..., -1:]
    found = torch.searchsorted(ends, points, right=True).clamp_(max=ends.shape[-1] - 1)
    left = (ends.gather(-1, found) - points) / lengths.gather(-1, found)
    return found, (1 - left).clamp_(0, _BELOW_ONE)
