"""The kernel in torch's operators: for any device and dtype, and the reference for the other."""

from .draw import draw, tabulate
from .index import assign_cells, draw_rows
from .loss import backward, count_exponentials, forward
from .ranking import rank, top
from .rows import merged, norm, scattered, update_rows
