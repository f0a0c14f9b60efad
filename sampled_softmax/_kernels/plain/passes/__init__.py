"""The passes of ``tiled``, which says what each does."""

from .divergence import divergence_gradients, divergences
from .gradients import (
    add_entries,
    class_sums,
    hidden_gradient,
    losses,
    numbered,
    undo_unit,
    weighted_sums,
)
from .logits import Logits as logits
from .logits import row_log_sums
from .operands import gather

IN_PLACE = False
