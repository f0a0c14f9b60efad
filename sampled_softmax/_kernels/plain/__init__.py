"""The kernel in torch's operators: for any device and dtype, and the reference for the other."""

from .draw import draw, tabulate
from .loss import backward, forward, kept_size, top
from .rows import clip, merged, scattered, update_rows
from .targets import count_targets, masked_targets

__all__ = [
    "backward",
    "clip",
    "count_targets",
    "draw",
    "forward",
    "kept_size",
    "masked_targets",
    "merged",
    "scattered",
    "tabulate",
    "top",
    "update_rows",
]
