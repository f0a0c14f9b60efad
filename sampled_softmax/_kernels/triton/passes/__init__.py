"""The passes of ``tiled``, which says what each does."""

from .gradients import add_entries, hidden_gradient, undo_unit, weighted_sums
from .logits import Logits as logits
from .numbering import numbered
from .operands import gather
from .reduction import losses
