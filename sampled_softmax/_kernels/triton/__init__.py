"""The back end in Triton, for GPUs. See ``plain`` for what its functions do.

The products are torch's, and only the passes over their results are here. Their block sizes were
chosen on an H100, and nothing is tuned at run time. Programs meet only in relaxed atomic adds.
"""

from .draw import draw
from .launch import is_interpreted, name_on
from .loss import divergence, log_sums, reduced_loss, statistics
from .ranking import top
from .rows import coalesce, update_rows
