"""The kernel in torch's operators: for any device and dtype, and the reference for the other."""

from .draw import draw, tabulate
from .index import draw_own, file
from .loss import backward, forward, kept_size
from .ranking import rank, top
from .rows import clip, merged, scattered, update_rows
from .targets import count_targets, masked_targets

__all__ = [
    "backward",
    "clip",
    "count_targets",
    "draw",
    "draw_own",
    "file",
    "forward",
    "kept_size",
    "masked_targets",
    "merged",
    "rank",
    "scattered",
    "tabulate",
    "top",
    "update_rows",
]
