"""The loss kernel that ``plain`` and ``triton`` share. It cuts the logits into tiles and has torch
multiply them. What passes over a tile, or over the rows, is the back end's: see ``passes``."""

from .kernel import Terms, reduced_loss
