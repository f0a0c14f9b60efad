"""The kernel in torch's operators: for any device and dtype, and the reference for the other."""

from .draw import draw, tabulate
from .loss import backward, forward, kept_size, top
from .rows import clip, merged, update_rows

__all__ = ["backward", "clip", "draw", "forward", "kept_size", "merged", "tabulate", "top", "update_rows"]
