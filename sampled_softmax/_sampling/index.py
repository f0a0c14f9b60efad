"""The inverted lists of an ``Indexed`` proposal.

They follow from the proposal's state, so they are not stored. The next index's are sorted a slice
at a time before they are needed. After a load they are made at once, and come out the same.
"""

import weakref

import torch
from torch import Tensor

from .. import _kernels
from .._kernels import Index
from .._proposals.base import stamp
from .._proposals.indexed import Filing, Indexed

_SLICE = 1 << 13  # classes


class _Lists:
    """A counting sort of the classes by cell. It copies them, and takes any numbers that it finds,
    since a tool that averages a model's buffers may have written to the proposal's."""

    def __init__(self, filing: Filing, cells: int) -> None:
        self.source, self.stamps = filing, [*map(stamp, filing)]
        homes, size = filing.homes, len(filing.homes)

        def empty(length: int, dtype: torch.dtype) -> Tensor:
            return _kernels.on_huge_pages(homes.new_empty(length, dtype=dtype))

        self.cells, self.members = empty(size, torch.int32), empty(size, torch.int32)
        self.shares, self.running = empty(size, torch.float32), empty(size + 1, torch.long)
        self.starts = homes.new_zeros(cells + 1, 2, dtype=torch.long)
        self.parts = [slice(start, min(start + _SLICE, size)) for start in range(0, size, _SLICE)]
        self.done = 0

    def advance(self, share: float) -> None:
        """Do the work up to this share of it."""
        while self.done < share * 2 * len(self.parts):
            placing, number = divmod(self.done, len(self.parts))
            (self._place if placing else self._count)(number)
            self.done += 1

    def _count(self, number: int) -> None:
        part, starts = self.parts[number], self.starts
        cells = self.cells[part].copy_(self.source.homes[part]).clamp_(0, len(starts) - 2).long()
        tickets = self.shares[part].copy_(self.source.tickets[part].clamp(min=1)).long()
        starts[1:, 0].scatter_add_(0, cells, torch.ones_like(cells))
        starts[1:, 1].scatter_add_(0, cells, tickets)
        if number == len(self.parts) - 1:
            self.free = starts.cumsum_(0).t().contiguous()  # each cell's next place and ticket
            self.totals = starts[:, 1].diff()
            self.running[-1] = starts[-1, 1]

    def _place(self, number: int) -> None:
        part = self.parts[number]
        cells, order = self.cells[part].sort(stable=True)
        cells, tickets = cells.long(), self.shares[part].long().take(order)
        before = torch.arange(len(cells), device=cells.device), tickets.cumsum(0) - tickets
        first = torch.where(cells.diff(prepend=cells[:1]) > 0, before[0], 0).cummax(0).values
        places, running = (
            free.take(cells) + each - each.take(first)
            for free, each in zip(self.free, before, strict=True)
        )
        self.members.index_copy_(0, places, (order + part.start).int())
        self.running.index_copy_(0, places, running)
        self.free[0].scatter_add_(0, cells, torch.ones_like(cells))
        self.free[1].scatter_add_(0, cells, tickets)
        self.shares[part] /= self.totals.take(self.cells[part].long())


class _Made:
    lists: tuple[_Lists, ...] = ()
    index: Index | None = None
    source: tuple[object, ...] = ()  # of the index: stamps, and the tensors that they are of


_MADE: weakref.WeakKeyDictionary[Indexed, _Made] = weakref.WeakKeyDictionary()


def index_for(proposal: Indexed) -> Index:
    made = _MADE.get(proposal) or _MADE.setdefault(proposal, _Made())
    wanted = [(Filing(proposal.homes, proposal.tickets), 1.0)]
    if upcoming := proposal._upcoming():
        wanted.append(upcoming)
    scoring = proposal.centres, proposal.offsets, proposal.masses
    with torch.inference_mode(False):
        made.lists = tuple(_sorted(made, *each, proposal.masses.numel()) for each in wanted)
        lists, stamps = made.lists[0], [*map(stamp, scoring)]
        if made.index is None or made.source[:2] != (stamps, lists):
            centres, offsets, masses = (each.float().nan_to_num(0, 0, 0) for each in scoring)
            masses = masses.clamp_(1e-12, 1) * (lists.totals > 0).view(masses.shape)
            parts = lists.cells, lists.shares, lists.members, lists.running, lists.starts
            made.index = Index(centres, offsets, masses, *parts)
            made.source = stamps, lists, scoring
    return made.index


def _sorted(made: _Made, filing: Filing, share: float, cells: int) -> _Lists:
    stamps = [*map(stamp, filing)]
    begun = next((each for each in made.lists if each.stamps == stamps), None)
    lists = begun or _Lists(filing, cells)
    lists.advance(share)
    return lists
