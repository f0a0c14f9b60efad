"""The back end in C++, for float32 on the CPU. See ``plain`` for what its functions do."""

from .draw import assign_cells, draw, draw_rows, tabulate
from .library import name_on
from .loss import reduced_loss, statistics, terms
from .ranking import rank, top
from .rows import merged, norm, spread, update_rows
