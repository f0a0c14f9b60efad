"""The passes of ``tiled``, which says what each does."""

from .gradients import add_entries, hidden_gradient, losses, numbered, undo_unit, weighted_sums
from .logits import Logits as logits
from .operands import gather
