"""An inverted index of the classes: filing them, and each row's own draws."""

import math

import torch
from torch import Tensor

from ..._dtypes import without_autocast
from ..._groups import in_groups, out_of_groups
from ..problem import Codes, Index, Problem

_FAINTEST = -25  # of a code's logit under the row's best, so that no sum is 0
_BELOW_ONE = 1 - 1e-15
_CELL_TURN, _REPEAT_TURN = 0.41421356237309515, 0.6180339887498949  # irrational, so they spread


def file(vectors: Tensor, weights: Tensor, codes: Codes) -> tuple[Tensor, Tensor]:
    """Each vector's cell, and its product with the last probe. Adds to the codes' totals."""
    (coarse, fine), products = codes.loads.shape, vectors @ codes.probes.t()
    i = (products[:, :coarse] - codes.lengths).argmax(1)
    j = (products[:, coarse:-1] - codes.overlaps[i]).argmax(1)
    weighted, cells = vectors * weights[:, None], i * fine + j
    codes.sums.index_add_(0, i, weighted).index_add_(0, j + coarse, weighted)
    codes.loads.view(-1).index_add_(0, cells, weights)
    return cells, products[:, -1]


def draw_own(
    index: Index, expected: Tensor, uniform: Tensor, r: int, p: Problem
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A row draws cells at r evenly spaced points, from its offset in ``uniform[0]`` (N,).

    Its offset in ``uniform[1]`` picks the class in each, turned by the cell's number and by how
    often the row has drawn that cell already.

    ``p`` has the rows and their groups' samples, and ``expected`` (K, V) each class's count e in
    those. With the own draws it becomes e + r·q(c | h). But a class with e = 1 is left to the
    shared sample, and own draws of it are unused, as are those of padding.

    Returns ``own_ids``, ``own_counts``, ``target_counts`` and ``discounts``, as in ``Problem``.
    """
    assert p.ids is not None
    (coarse, fine), (groups, n, _), count = index.masses.shape, p.sample, len(p.hidden)
    with without_autocast(p.hidden):
        logits = torch.addmm(index.offsets, p.hidden.float(), index.centres.t()).nan_to_num_()
    a, b = (
        (each - each.amax(1, True)).clamp_(min=_FAINTEST).double().exp_()
        for each in logits.split([coarse, fine], 1)
    )
    masses = index.masses.double()
    of_codes = a * (b @ masses.t())

    turns = torch.arange(r, device=uniform.device)
    i, points = _pick(of_codes, (uniform[0, :, None] + turns) * (_BELOW_ONE / r))
    cells = i * fine + _pick(masses[i] * b[:, None], points[..., None])[0][..., 0]
    repeats = turns - torch.searchsorted(cells, cells)
    points = (
        uniform[1, :, None] + cells.double() * _CELL_TURN + repeats.double() * _REPEAT_TURN
    ).frac_()
    first, end = index.starts[cells, 1], index.starts[cells + 1, 1]
    ticket = first + (points * (end - first)).long()
    own = index.members[torch.searchsorted(index.running, ticket, right=True) - 1].long()

    shared = out_of_groups(p.ids[:, None].expand(-1, n, -1), count, p.order)
    ids = torch.cat([own, p.target, shared], 1)
    grouped, cells = in_groups(ids, groups, p.order), index.cells[ids].long()
    e = expected.gather(1, grouped.view(len(expected), -1)).view(grouped.shape)
    e = out_of_groups(e, count, p.order)
    q = a.gather(1, cells // fine) * b.gather(1, cells % fine) * masses.take(cells)
    q = q * index.shares[ids] / of_codes.sum(1, True)
    counts, cut = e.where(e == 1, e + r * q), r + p.target.shape[1]
    used = (e[:, :r] != 1) & p.valid.any(1, True)
    return own, counts[:, :r].where(used, math.inf), counts[:, r:cut], (e / counts)[:, cut:].float()


def _pick(lengths: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The stretches that points in [0, 1) fall in, and how far into them, again in [0, 1)."""
    ends = lengths.cumsum(-1)
    points = points * ends[..., -1:]
    found = torch.searchsorted(ends, points, right=True).clamp_(max=ends.shape[-1] - 1)
    left = (ends.gather(-1, found) - points) / lengths.gather(-1, found)
    return found, (1 - left).clamp_(0, _BELOW_ONE)
