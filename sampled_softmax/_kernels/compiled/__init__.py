"""The back end in C++, for float32 on the CPU. See ``plain`` for what its functions do."""

from .divergence import divergence
from .draw import draw, tabulate
from .library import name_on
from .loss import log_sums, reduced_loss, statistics
from .ranking import rank, top
from .rows import coalesce, norm, to_dense, update_rows
