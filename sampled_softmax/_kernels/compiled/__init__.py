"""The kernel in C++, for float32 on the CPU. These modules check sizes and hand over pointers."""

from .draw import draw, tabulate
from .index import draw_own, file
from .loss import backward, forward, fused, kept_size, rank, top
from .rows import as_gradient, clip, merged, update_rows
from .targets import count_targets, masked_targets

__all__ = [
    "as_gradient",
    "backward",
    "clip",
    "count_targets",
    "draw",
    "draw_own",
    "file",
    "forward",
    "fused",
    "kept_size",
    "masked_targets",
    "merged",
    "rank",
    "tabulate",
    "top",
    "update_rows",
]
