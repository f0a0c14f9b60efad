"""The back end in torch's operators: for any device and dtype, and the reference for the others.

On an accelerator every operator is a launch, so tests count them.
"""

from ..tiled import rank
from .draw import draw, tabulate
from .loss import divergence, log_sums, reduced_loss, statistics
from .ranking import top
from .rows import coalesce, norm, to_dense, update_rows
