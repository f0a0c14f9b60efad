"""Drawing each row's candidates from the index."""

import math

import torch
from torch import Tensor

from ..._core.batch import Batch
from ..._core.candidates import Candidates
from ..._core.dtypes import without_autocast
from ..._core.groups import group_of_rows
from ..._kernels.tiled.tiles import parts
from ..base import ExpectedCounts
from .inverted_lists import Index
from .row_candidates import RowCandidates

_BELOW_ONE = 1 - 1e-15
_MIN_LOGIT = -25  # of a code, under the row's best, so that no sum is 0
# Irrational, so that their multiples spread evenly modulo 1
_CELL_OFFSET = 0.41421356237309515
_REPEAT_OFFSET = 0.6180339887498949


def draw_rows(
    index: Index,
    batch: Batch,
    shared: Candidates,
    expected: ExpectedCounts,
    uniform: Tensor,
    r: int,
) -> RowCandidates:
    """Draw r candidates for each row. ``uniform`` is (2, N).

    A class's count e in its group's sample now becomes e + r·q(c | h). But a class with e = 1 is
    left to the group's sample, and a row's draws of it are unused, as are those of padding.
    """
    rows, targets = batch.target.shape
    groups, slots = shared.ids.shape
    group = group_of_rows(rows, groups, shared.order, uniform.device)
    is_real = batch.valid.any(1, keepdim=True)
    found = RowCandidates.empty(batch, slots, r)

    coarse_codes, fine_codes = index.masses.shape
    for some in parts(uniform, rows, r * fine_codes + coarse_codes + 4 * slots):
        coarse, fine = _code_weights(index, batch.hidden[some])
        coarse_masses = coarse * (fine @ index.masses.double().t())
        drawn = _draw_classes(index, coarse_masses, fine, uniform[:, some], r)

        ids = torch.cat([drawn, batch.target[some], shared.ids[group[some]]], 1)
        cells = index.cells[ids].long()
        q = coarse.gather(1, cells // fine_codes) * fine.gather(1, cells % fine_codes)
        q = q * index.masses.take(cells) * index.shares[ids] / coarse_masses.sum(1, keepdim=True)
        in_group = expected(group[some, None], ids)
        in_all = in_group.where(in_group == 1, in_group + r * q)

        is_used = (in_group[:, :r] != 1) & is_real[some]
        ratios = in_group / in_all
        found.ids[some] = drawn
        found.expected_counts[some] = in_all[:, :r].where(is_used, math.inf)
        found.target_ratios[some] = ratios[:, r : r + targets]
        found.shared_ratios[some] = ratios[:, r + targets :]
    return found


def _code_weights(index: Index, hidden: Tensor) -> list[Tensor]:
    """a (N, I) and b (N, J), as in ``Index``."""
    with without_autocast(hidden):
        logits = torch.addmm(index.offsets, hidden.float(), index.centres.t()).nan_to_num_()
    weights = []
    for of_book in logits.split(list(index.masses.shape), 1):
        below_best = of_book - of_book.amax(1, keepdim=True)
        weights.append(below_best.clamp_(min=_MIN_LOGIT).double().exp_())
    return weights


def _draw_classes(
    index: Index, coarse_masses: Tensor, fine: Tensor, uniform: Tensor, r: int
) -> Tensor:
    """A row draws cells at r evenly spaced points, from its offset in ``uniform[0]``.

    ``uniform[1]`` picks the class in each, after an offset for the cell and for each earlier draw
    of that cell, modulo 1.
    """
    strata = torch.arange(r, device=uniform.device)
    i, points = _pick(coarse_masses, (uniform[0, :, None] + strata) * (_BELOW_ONE / r))
    j, _ = _pick(index.masses[i] * fine[:, None], points[..., None])
    cells = i * fine.shape[1] + j[..., 0]

    repeats = strata - torch.searchsorted(cells, cells)
    points = uniform[1, :, None] + cells.double() * _CELL_OFFSET + repeats.double() * _REPEAT_OFFSET
    first = index.starts[cells, 1]
    end = index.starts[cells + 1, 1]
    sought = first + (points.frac_() * (end - first)).long()
    return index.members[torch.searchsorted(index.running_sums, sought, right=True) - 1].long()


def _pick(lengths: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """With the lengths laid along [0, 1): which one each point is in, and how far, in [0, 1)."""
    ends = lengths.cumsum(-1)
    points = points * ends[..., -1:]
    found = torch.searchsorted(ends, points, right=True).clamp_(max=ends.shape[-1] - 1)
    left = (ends.gather(-1, found) - points) / lengths.gather(-1, found)
    return found, (1 - left).clamp_(0, _BELOW_ONE)
