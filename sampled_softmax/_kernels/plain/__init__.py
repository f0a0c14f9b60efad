"""The back end in torch's operators: for any device and dtype, and the reference for the others.

On an accelerator every operator is a launch, so tests count them.
"""

from .draw import draw, tabulate
from .index import assign_cells, draw_rows
from .loss import reduced_loss, statistics, terms
from .ranking import rank, top
from .rows import merged, norm, spread, update_rows
