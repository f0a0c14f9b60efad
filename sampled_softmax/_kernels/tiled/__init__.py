"""The kernels that ``plain`` and ``triton`` share.

They cut the (N, m) logits into tiles, and have torch multiply each. What passes over a tile, or
over the rows, is the back end's: see ``passes``.
"""

from .divergence import TiledDivergence
from .kernel import TiledLogSums, reduced_loss
from .ranking import rank, top
