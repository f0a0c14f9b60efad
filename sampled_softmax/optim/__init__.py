"""An optimizer and a gradient clip that take dense and sparse gradients alike."""

from ._clip import clip_grad_norm_
from ._row_adam import RowAdam

__all__ = ["RowAdam", "clip_grad_norm_"]
