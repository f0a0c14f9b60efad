"""The passes of ``tiled``, which says what each does."""

from .divergence import divergence_gradients, divergences
from .gradients import add_entries, hidden_gradient, undo_unit
from .kept import class_sums, weighted_sums
from .logits import Logits as logits
from .logits import row_log_sums
from .numbering import numbered
from .operands import gather
from .reduction import losses

IN_PLACE = True
