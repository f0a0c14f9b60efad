"""The classes of each cell, as rows draw from them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.groups import slices
from ..._core.memory import on_huge_pages

_SLICE = 1 << 13  # classes


class Index(NamedTuple):
    """Classes in I × J cells, which gives q(c | h) ∝ a_i(h) · b_j(h) · mass_ij · share_c.

    a and b are the exponentials of the codes' logits. It shares no memory with a proposal's state.
    """

    centres: Tensor  # (I + J, d), the coarse codes and then the fine ones
    offsets: Tensor  # (I + J,), added to h·centre
    masses: Tensor  # (I, J), from 1e-12 to 1, or 0 for an empty cell
    cells: Tensor  # (V,), int32, each class's i·J + j
    shares: Tensor  # (V,), its part of its cell's weight
    members: Tensor  # (V,), int32, the classes in the order of their cells
    running_sums: Tensor  # (V + 1,), the weight before each of `members`
    starts: Tensor  # (I·J + 1, 2), the classes and the weight before each cell


class InvertedLists:
    """A counting sort of the classes by cell. It copies them, and takes any numbers that it finds,
    since a tool that averages a model's buffers may have written to the proposal's."""

    @torch.inference_mode(False)
    def __init__(self, cell_ids: Tensor, weights: Tensor, cells: int) -> None:
        self.given_cells = cell_ids
        self.given_weights = weights
        size = len(cell_ids)

        def empty(length: int, dtype: torch.dtype) -> Tensor:
            return on_huge_pages(cell_ids.new_empty(length, dtype=dtype))

        self.cells = empty(size, torch.int32)
        self.members = empty(size, torch.int32)
        self.shares = empty(size, torch.float32)
        self.running_sums = empty(size + 1, torch.long)
        self.starts = cell_ids.new_zeros(cells + 1, 2, dtype=torch.long)
        self.parts = slices(size, _SLICE)
        self.done = 0

    @torch.inference_mode(False)
    def advance(self, share: float) -> None:
        """Do the work up to this share of it."""
        while self.done < share * 2 * len(self.parts):
            placing, number = divmod(self.done, len(self.parts))
            (self._place if placing else self._count)(number)
            self.done += 1

    @torch.inference_mode(False)
    def index(self, centres: Tensor, offsets: Tensor, masses: Tensor) -> Index:
        self.advance(1)
        masses = masses.float().nan_to_num(0, 0, 0).clamp_(1e-12, 1)
        return Index(
            centres=centres.float().nan_to_num(0, 0, 0),
            offsets=offsets.float().nan_to_num(0, 0, 0),
            masses=masses * (self.totals > 0).view(masses.shape),
            cells=self.cells,
            shares=self.shares,
            members=self.members,
            running_sums=self.running_sums,
            starts=self.starts,
        )

    def _count(self, number: int) -> None:
        part = self.parts[number]
        starts = self.starts
        cells = self.cells[part].copy_(self.given_cells[part]).clamp_(0, len(starts) - 2).long()
        weights = self.shares[part].copy_(self.given_weights[part].clamp(min=1)).long()
        starts[1:, 0].scatter_add_(0, cells, torch.ones_like(cells))
        starts[1:, 1].scatter_add_(0, cells, weights)
        if number == len(self.parts) - 1:
            self.free = starts.cumsum_(0).t().contiguous()  # each cell's next place and weight
            self.totals = starts[:, 1].diff()
            self.running_sums[-1] = starts[-1, 1]

    def _place(self, number: int) -> None:
        part = self.parts[number]
        cells, order = self.cells[part].sort(stable=True)
        cells = cells.long()
        weights = self.shares[part].long().take(order)
        before = torch.arange(len(cells), device=cells.device), weights.cumsum(0) - weights
        first = torch.where(cells.diff(prepend=cells[:1]) > 0, before[0], 0).cummax(0).values
        places, running = (
            free.take(cells) + each - each.take(first)
            for free, each in zip(self.free, before, strict=True)
        )
        self.members.index_copy_(0, places, (order + part.start).int())
        self.running_sums.index_copy_(0, places, running)
        self.free[0].scatter_add_(0, cells, torch.ones_like(cells))
        self.free[1].scatter_add_(0, cells, weights)
        self.shares[part] /= self.totals.take(self.cells[part].long())
