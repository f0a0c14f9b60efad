"""Systematic sampling: evenly spaced points on a line whose slots have lengths.

The slots are cut into segments. A point finds its segment first, and then its slot in that.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...records import Thinning


class Located(NamedTuple):
    """(lines, k) each."""

    segments: Tensor
    to_end: Tensor  # from the point to its segment's end


def located(lengths: Tensor, thinning: Thinning) -> Located:
    """``lengths`` are the segments', (lines, segments). Each line has an offset."""
    k = thinning.gradient_samples
    points = (thinning.offsets + torch.arange(k, device=lengths.device)) / k
    ends = lengths.cumsum(1, dtype=points.dtype)
    along = _on_the_line(points * ends[:, -1:], ends)
    segments = torch.searchsorted(ends, along, right=True).clamp_(max=ends.shape[1] - 1)
    return Located(segments=segments, to_end=(ends.gather(1, segments) - along).to(lengths.dtype))


def slots_at(lengths: Tensor, points: Located) -> Tensor:
    """``lengths`` are the slots', (lines, segments, size). The result is (lines, k)."""
    ends = segments_at(lengths, points.segments).cumsum_(2)
    along = _on_the_line(ends[..., -1:] - points.to_end[..., None], ends)
    within = torch.searchsorted(ends, along, right=True)[..., 0]
    return within.add(points.segments, alpha=ends.shape[2])


def counts_of(slots: Tensor) -> Tensor:
    """The points that each slot has, at its first, and 0 at its others. The slots rise."""
    numbers = torch.arange(slots.shape[1], device=slots.device)
    is_first = torch.searchsorted(slots, slots) == numbers
    return (torch.searchsorted(slots, slots, right=True) - numbers) * is_first


def segments_at(segments: Tensor, numbers: Tensor) -> Tensor:
    return segments.gather(1, numbers[..., None].expand(-1, -1, segments.shape[2]))


def _on_the_line(points: Tensor, ends: Tensor) -> Tensor:
    """Rounding must leave a point before the line's end, where the last segments may be empty."""
    last = ends[..., -1:] * (1 - torch.finfo(ends.dtype).eps)
    return torch.minimum(points.clamp_(min=0), last)
