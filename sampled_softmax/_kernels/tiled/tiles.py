"""How the logits are cut."""

import math
from typing import NamedTuple

from torch import Tensor

from ..._core.groups import slices
from ..records import Problem

ALIGNMENT = 16  # numbers. Tensor cores want a matrix's rows to start at multiples of 16 bytes


class Tile(NamedTuple):
    """Whole groups, or some of one group's rows."""

    groups: slice
    rows: slice
    starts_groups: bool

    def of(self, rows: Tensor) -> Tensor:
        """(N, ...) to (groups, rows in each, ...)."""
        groups, count = self.groups.stop - self.groups.start, self.rows.stop - self.rows.start
        return rows[self.rows].view(groups, count // groups, *rows.shape[1:])


def tile_size(tensor: Tensor) -> int:
    """Numbers in a tile: few enough for a CPU's cache, or enough to keep an accelerator busy."""
    return 1 << 20 if tensor.is_cpu else 1 << 26


def parts(tensor: Tensor, size: int, each: int) -> list[slice]:
    """Slices of ``size`` things that take ``each`` numbers apiece, a tile's worth in each."""
    return slices(size, max(1, tile_size(tensor) // max(1, each)))


def aligned(count: int) -> int:
    return max(ALIGNMENT, count // ALIGNMENT * ALIGNMENT)


def stretch_of(slots: int) -> int:
    """A point of a thinning finds its stretch of a row, and then its candidate in that."""
    return 32 if slots <= 1 << 14 else 128


def width_of(p: Problem) -> int:
    """The candidates, and enough unused slots for whole stretches and aligned rows."""
    m = p.sizes()[2]
    unit = ALIGNMENT if p.thinning is None else stretch_of(m)
    return (m + unit - 1) // unit * unit


def whole_rows(p: Problem) -> int:
    """How many a tile has if it takes all candidates. Each tile reads them all, and may add to all
    their gradients, so such tiles are larger."""
    return (2 if p.batch.hidden.is_cpu else 4) * tile_size(p.batch.hidden) // width_of(p)


def row_tiles(p: Problem, most: int) -> list[Tile]:
    groups, n, _ = p.sizes()
    if n <= most:
        return [
            Tile(some, slice(some.start * n, some.stop * n), True)
            for some in slices(groups, most // n if n else groups)
        ]
    unit = min(128, 1 << (most // 8).bit_length())  # of rows, as products cut them up
    most = most // unit * unit
    step = math.ceil(n / math.ceil(n / most) / unit) * unit
    return [
        Tile(slice(g, g + 1), slice(g * n + some.start, g * n + some.stop), not some.start)
        for g in range(groups)
        for some in slices(n, step)
    ]


def grid(p: Problem) -> tuple[list[slice], list[Tile]]:
    """Slices of the slots, and the tiles of each, where no pass needs a whole row."""
    size, count = tile_size(p.batch.hidden), max(1, len(p.batch.hidden))
    step = min(width_of(p), aligned(size // min(count, 4 * math.isqrt(size))))
    return slices(width_of(p), step), row_tiles(p, max(1, size // step))
