"""Systematic sampling: evenly spaced points on a line whose slots have lengths.

The kernel here finds each point's segment. Another, which can read that segment, finds its slot.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..language import exp, search
from ..launch import launch


class Located(NamedTuple):
    segments: Tensor  # (lines, k)
    fractions: Tensor  # (lines, k), of its segment that lies before the point
    totals: Tensor  # (lines,), each line's length


def located(lengths: Tensor, offsets: Tensor, k: int, are_logs: bool) -> Located:
    """``lengths`` are the segments', (rows, lines in each, segments), and a row has one offset.
    If they are logs, a line's longest segment is given the length 1."""
    rows, in_row, segments = lengths.shape
    found = Located(
        segments=lengths.new_empty(rows * in_row, k, dtype=torch.int32),
        fractions=lengths.new_empty(rows * in_row, k),
        totals=lengths.new_empty(rows * in_row),
    )
    launch(
        _locate,
        rows * in_row,
        **found._asdict(),
        lengths=lengths,
        ends=torch.empty_like(lengths, dtype=torch.float64),
        offsets=offsets.contiguous(),
        count=segments,
        in_row=in_row,
        k=k,
        ARE_LOGS=are_logs,
        SEGMENTS=512,
        POINTS=128,
    )
    return found


@triton.jit(do_not_specialize=["count", "in_row", "k"])
def _locate(
    segments: tl.tensor,
    fractions: tl.tensor,
    totals: tl.tensor,
    lengths: tl.tensor,
    ends: tl.tensor,
    offsets: tl.tensor,
    count: tl.tensor,
    in_row: tl.tensor,
    k: tl.tensor,
    ARE_LOGS: tl.constexpr,
    SEGMENTS: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    """The running sums are in float64, so that their rounding gives an empty segment no point."""
    line = tl.program_id(0).to(tl.int64)
    lengths += line * count
    ends += line * count
    longest = -float("inf")
    if ARE_LOGS:
        first = 0
        while first < count:
            i = first + tl.arange(0, SEGMENTS)
            logs = tl.load(lengths + i, i < count, other=-float("inf"))
            first = first + SEGMENTS
            longest = tl.maximum(longest, tl.max(logs, 0))

    first = 0
    total = tl.zeros([], tl.float64)
    while first < count:
        i = first + tl.arange(0, SEGMENTS)
        own = tl.load(lengths + i, i < count, other=0.0)
        if ARE_LOGS:
            own = tl.where(i < count, exp(own - longest), 0.0)
        tl.store(ends + i, total + tl.cumsum(own.to(tl.float64), 0), i < count)
        first = first + SEGMENTS
        total = total + tl.sum(own.to(tl.float64), 0)
    tl.store(totals + line, total)
    tl.debug_barrier()  # a thread reads the ends that others wrote

    offset = tl.load(offsets + line // in_row).to(tl.float64)
    first = 0
    while first < k:
        j = first + tl.arange(0, POINTS)
        point = (offset + j) * (total / k)
        segment = search(ends, count, point, j < k)
        start = tl.load(ends + segment - 1, segment > 0, other=0.0)
        length = tl.load(ends + segment) - start
        fraction = (point - start).to(tl.float32) / length.to(tl.float32)
        tl.store(segments + line * k + j, segment, j < k)
        tl.store(fractions + line * k + j, fraction, j < k)
        first = first + POINTS


@triton.jit
def slots_at(lengths: tl.tensor, points: tl.tensor) -> tl.tensor:
    """Each row of ``lengths`` is a segment's slots, and has a point. That falls in the last slot
    which it has reached, and which has a length however the running sum was rounded."""
    starts = tl.cumsum(lengths, 1) - lengths
    is_reached = (lengths > 0) & (starts <= points[:, None])
    return tl.max(tl.where(is_reached, tl.arange(0, lengths.shape[1])[None, :], 0), 1)


@triton.jit
def counts_of(slots: tl.tensor, live: tl.tensor) -> tl.tensor:
    """How many of these points each slot has, at its first, and 0 at its others."""
    j = tl.arange(0, slots.shape[0])
    same = (slots[:, None] == slots[None, :]) & live[None, :]
    is_first = tl.min(tl.where(same, j[None, :], slots.shape[0]), 1) == j
    return tl.where(is_first, tl.sum(same.to(tl.float32), 1), 0.0)
