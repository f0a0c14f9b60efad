"""The kernel in C++, for float32 on the CPU. See ``plain`` for what its functions do."""

from .draw import assign_cells, draw, draw_rows, tabulate
from .loss import backward, count_exponentials, forward, fused, rank, top
from .rows import as_gradient, merged, norm, update_rows
