"""How the logits are cut."""

import math
from typing import NamedTuple

from torch import Tensor

from ..._core.groups import slices
from ..records import Problem

ALIGNMENT = 16  # numbers. Tensor cores want a matrix's rows to start at multiples of 16 bytes
_PRODUCT_ROWS = 128  # that a matrix product takes at a time


class Tile(NamedTuple):
    """Whole groups, or some of one group's rows."""

    groups: slice
    rows: slice
    starts_groups: bool

    def of(self, rows: Tensor) -> Tensor:
        """(N, ...) to (groups, rows in each, ...)."""
        groups = self.groups.stop - self.groups.start
        count = self.rows.stop - self.rows.start
        return rows[self.rows].view(groups, count // groups, *rows.shape[1:])


def tile_size(tensor: Tensor) -> int:
    """Numbers in a tile: few enough for a CPU's cache, or enough to keep an accelerator busy."""
    return 1 << 20 if tensor.is_cpu else 1 << 26


def parts(tensor: Tensor, count: int, size: int) -> list[slice]:
    """Slices of ``count`` things that take ``size`` numbers apiece, a tile's worth in each."""
    return slices(count, max(1, tile_size(tensor) // max(1, size)))


def aligned(count: int) -> int:
    return max(ALIGNMENT, count // ALIGNMENT * ALIGNMENT)


def segment_size(slots: int) -> int:
    """A thinning's point finds its segment of a row, and then its candidate in that."""
    return 32 if slots <= 1 << 14 else 128


def padded_slots(problem: Problem) -> int:
    """The candidates, and enough unused slots for whole segments and aligned rows."""
    slots = problem.sizes().slots
    unit = ALIGNMENT if problem.thinning is None else segment_size(slots)
    return (slots + unit - 1) // unit * unit


def most_logits(tensor: Tensor, passes_in_place: bool) -> int:
    """In a tile of whole rows. Each such tile reads all candidates, so it is larger than others.

    On an accelerator that is about half a gigabyte, with the copies that torch's operators make.
    """
    if tensor.is_cpu:
        return 2 * tile_size(tensor)
    return 4 * tile_size(tensor) if passes_in_place else 3 * tile_size(tensor) // 4


def rows_in_tile(hidden: Tensor, slots: int, passes_in_place: bool) -> int:
    """Of whole rows. On a CPU they are at least enough to pay for reading the candidates."""
    fewest = hidden.shape[1] // 4 if hidden.is_cpu else 1
    return max(most_logits(hidden, passes_in_place) // slots, fewest, 1)


def whole_rows(problem: Problem, passes_in_place: bool) -> int:
    """How many fit in a tile that has all candidates. It may be none."""
    return most_logits(problem.batch.hidden, passes_in_place) // padded_slots(problem)


def row_tiles(problem: Problem, most_rows: int) -> list[Tile]:
    groups, in_group, _ = problem.sizes()
    if in_group <= most_rows:
        groups_in_tile = most_rows // in_group if in_group else groups
        return [
            Tile(some, slice(some.start * in_group, some.stop * in_group), starts_groups=True)
            for some in slices(groups, groups_in_tile)
        ]

    # Tiles of about equal size, in multiples of what a product takes
    unit = min(_PRODUCT_ROWS, 1 << (most_rows // 8).bit_length())
    tiles_in_group = math.ceil(in_group / (most_rows // unit * unit))
    size = math.ceil(in_group / tiles_in_group / unit) * unit
    tiles = []
    for group in range(groups):
        first = group * in_group
        for some in slices(in_group, size):
            rows = slice(first + some.start, first + some.stop)
            tiles.append(Tile(slice(group, group + 1), rows, starts_groups=some.start == 0))
    return tiles


def grid(problem: Problem) -> tuple[list[slice], list[Tile]]:
    """Slices of the slots, and the tiles of each, where no pass needs a whole row."""
    size = tile_size(problem.batch.hidden)
    rows = min(max(1, len(problem.batch.hidden)), 4 * math.isqrt(size))
    slots = min(padded_slots(problem), aligned(size // rows))
    return slices(padded_slots(problem), slots), row_tiles(problem, max(1, size // slots))
