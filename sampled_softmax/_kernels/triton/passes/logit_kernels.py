"""The kernels that read a tile of products, and correct them as they go.

A row's slots are cut into *segments*. One pass over the tile finds each segment's log-sum. The
later kernels read those, and then only the few segments that they need again.
"""

import triton
import triton.language as tl

from ..language import LOWEST, at_least, capped, exp, numbers_of
from .points import counts_of, slots_at

_SEGMENTS = tl.constexpr(512)  # of a row, at a time


@triton.jit
def load_logits(
    products: tl.tensor,
    row: tl.tensor,
    live: tl.tensor,
    column: tl.tensor,
    width: tl.tensor,
    offsets: tl.tensor,
    corrections: tl.tensor,
    group_start: tl.tensor,
    hit_slots: tl.tensor,
    first_slot: tl.tensor,
    scale: tl.tensor,
    softcap: tl.tensor,
    TARGETS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The corrected logits, with LOWEST for what is left out, and the cap's derivatives."""
    inside = column < width
    x = tl.load(products + row * width + column, live & inside, other=-float("inf"))
    x = x.to(tl.float32) * scale
    derivative = tl.full(x.shape, 1.0, tl.float32)
    is_left_out = x == -float("inf")
    if offsets is not None:
        x += tl.load(offsets + group_start + column, live & inside, other=0.0)
    if softcap is not None:
        x, derivative = capped(x, softcap)
        x = tl.where(is_left_out, LOWEST, x)
    if corrections is not None:
        x += tl.load(corrections + group_start + column, live & inside, other=0.0)
    if hit_slots is not None:
        for t in range(TARGETS):
            hit = tl.load(hit_slots + row * TARGETS + t, live, other=-1)
            x = tl.where(hit - first_slot == column, LOWEST, x)
    return at_least(x, LOWEST), derivative


@triton.jit(do_not_specialize=["first_slot", "n", "count"])
def segment_log_sums(
    products: tl.tensor,
    out: tl.tensor,
    entropies: tl.tensor,
    tops: tl.tensor,
    offsets: tl.tensor,
    corrections: tl.tensor,
    group_stride: tl.tensor,
    hit_slots: tl.tensor,
    first_slot: tl.tensor,
    scale: tl.tensor,
    softcap: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    count: tl.tensor,
    TARGETS: tl.constexpr,
    SEGMENTS: tl.constexpr,
    SEGMENT: tl.constexpr,
    PARTS: tl.constexpr,
) -> None:
    """A tile has ``count`` segments, row after row.

    A segment is read in parts, so that a thread holds some of each and few threads share a sum.
    Sums across many would take longer than reading the tile.
    """
    number = tl.program_id(0) * SEGMENTS + tl.arange(0, SEGMENTS)
    live = number < count
    in_row = tl.cdiv(width, SEGMENT)
    row = (number // in_row)[:, None]
    group_start = (row // n).to(tl.int64) * group_stride
    PART: tl.constexpr = SEGMENT // PARTS
    column = (number % in_row * SEGMENT)[:, None] + tl.arange(0, PART)[None, :]

    parts = ()
    largest = tl.full(column.shape, LOWEST, tl.float32)
    for part in tl.static_range(PARTS):
        x, _ = load_logits(
            products, row.to(tl.int64), live[:, None], column + part * PART, width, offsets,
            corrections, group_start, hit_slots, first_slot, scale, softcap, TARGETS,
        )  # fmt: skip
        parts += (x,)  # type: ignore[assignment]
        largest = tl.maximum(largest, x)
    top = tl.max(largest, 1)

    sums = tl.zeros(column.shape, tl.float32)
    weighted_sums = tl.zeros(column.shape, tl.float32)
    for part in tl.static_range(PARTS):
        x = parts[part] - top[:, None]
        sums += exp(x)
        weighted_sums += exp(x) * x
    total = tl.sum(sums, 1)
    tl.store(out + number, top + tl.log(total), live)
    if entropies is not None:
        tl.store(entropies + number, tl.log(total) - tl.sum(weighted_sums, 1) / total, live)
        tl.store(tops + number, top, live)


@triton.jit(do_not_specialize=["first_slot", "n"])
def row_statistics(
    products: tl.tensor,
    of_segments: tl.tensor,
    entropies: tl.tensor,
    tops: tl.tensor,
    log_sums: tl.tensor,
    row_entropies: tl.tensor,
    row_tops: tl.tensor,
    top_slots: tl.tensor,
    rests: tl.tensor,
    top_derivatives: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    offsets: tl.tensor,
    corrections: tl.tensor,
    group_stride: tl.tensor,
    hit_slots: tl.tensor,
    first_slot: tl.tensor,
    scale: tl.tensor,
    softcap: tl.tensor,
    TARGETS: tl.constexpr,
    SEGMENT: tl.constexpr,
    THINS: tl.constexpr,
) -> None:
    """A row's, from its segments'. As in torch, NaN counts as the largest logit.

    Only the segment with the largest is read again. That logit is taken out of the segment's
    log-sum, and for a thinning out of the products too.
    """
    row = tl.program_id(0).to(tl.int64)
    segments = tl.cdiv(width, SEGMENT)
    first = 0
    best = 0
    top = -float("inf")
    first_nan = segments
    while first < segments:
        i = first + tl.arange(0, _SEGMENTS)
        logs = tl.load(of_segments + row * segments + i, i < segments, other=LOWEST)
        own = tl.load(tops + row * segments + i, i < segments, other=-float("inf"))
        has_nan = (logs != logs) & (own != float("inf"))
        first_nan = tl.minimum(first_nan, tl.min(tl.where(has_nan, i, segments), 0))
        largest = tl.max(own, 0)
        best = tl.where(largest > top, tl.min(tl.where(own == largest, i, segments), 0), best)
        first = first + _SEGMENTS
        top = tl.maximum(top, largest)

    best = tl.where(first_nan < segments, first_nan, best)
    column = best * SEGMENT + tl.arange(0, SEGMENT)[None, :]
    rows = row + tl.zeros([1, 1], tl.int64)
    x, derivative = load_logits(
        products, rows, rows >= 0, column, width, offsets, corrections, row // n * group_stride,
        hit_slots, first_slot, scale, softcap, TARGETS,
    )  # fmt: skip
    is_top = tl.where(first_nan < segments, x != x, x == tl.max(x))
    slot = tl.min(tl.where(is_top, column, width - 1))
    others = tl.where(column == slot, LOWEST, x)
    second = tl.max(others)
    beside_top = second + tl.log(tl.sum(exp(others - second)))
    top = tl.sum(tl.where(column == slot, x, 0.0))

    first = 0
    entropy = 0.0
    total = 0.0
    rest = 0.0
    while first < segments:
        i = first + tl.arange(0, _SEGMENTS)
        inside = i < segments
        log_shares = tl.load(of_segments + row * segments + i, inside, other=LOWEST) - top
        shares = tl.where(inside, exp(log_shares), 0.0)
        own = tl.load(entropies + row * segments + i, inside, other=0.0)
        first = first + _SEGMENTS
        entropy = entropy + tl.sum(shares * (own - log_shares), 0)
        total = total + tl.sum(shares, 0)
        rest = rest + tl.sum(tl.where(i == best, exp(beside_top - top), shares), 0)

    tl.debug_barrier()  # every thread has read what the next two stores replace
    tl.store(of_segments + row * segments + best, beside_top)
    if THINS:
        tl.store(products + row * width + slot, -float("inf"))
    tl.store(log_sums + row, top + tl.log(total))
    tl.store(row_entropies + row, entropy / total + tl.log(total))
    tl.store(row_tops + row, top)
    tl.store(top_slots + row, slot)
    tl.store(rests + row, rest)
    tl.store(top_derivatives + row, tl.sum(tl.where(column == slot, derivative, 0.0)))


@triton.jit(do_not_specialize=["first_slot", "n"])
def to_weights(
    products: tl.tensor,
    log_sums: tl.tensor,
    factors: tl.tensor,
    factor: tl.tensor,
    offsets: tl.tensor,
    corrections: tl.tensor,
    group_stride: tl.tensor,
    hit_slots: tl.tensor,
    first_slot: tl.tensor,
    scale: tl.tensor,
    softcap: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    TARGETS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """They take the products' place."""
    across = tl.cdiv(width, COLUMNS)
    down = tl.cdiv(n, ROWS)
    group = (tl.program_id(0) // across // down).to(tl.int64)
    in_group = numbers_of(tl.program_id(0) // across % down, ROWS)[:, None]
    row = group * n + in_group
    live = in_group < n
    column = (tl.program_id(0) % across * COLUMNS + tl.arange(0, COLUMNS))[None, :]
    x, derivative = load_logits(
        products, row, live, column, width, offsets, corrections, group * group_stride,
        hit_slots, first_slot, scale, softcap, TARGETS,
    )  # fmt: skip
    weight = exp(x - tl.load(log_sums + row, live, other=0.0)) * derivative * factor
    if factors is not None:
        weight *= tl.load(factors + row, live, other=0.0)
    weight = tl.where(x < LOWEST / 2, 0.0, weight)
    tl.store(products + row * width + column, weight, live & (column < width))


@triton.jit(do_not_specialize=["k", "slots", "first_slot", "n"])
def keep_points(
    products: tl.tensor,
    of_segments: tl.tensor,
    segments: tl.tensor,
    fractions: tl.tensor,
    totals: tl.tensor,
    kept_slots: tl.tensor,
    kept_weights: tl.tensor,
    k: tl.tensor,
    slots: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    offsets: tl.tensor,
    corrections: tl.tensor,
    group_stride: tl.tensor,
    hit_slots: tl.tensor,
    first_slot: tl.tensor,
    scale: tl.tensor,
    softcap: tl.tensor,
    TARGETS: tl.constexpr,
    POINTS: tl.constexpr,
    SEGMENT: tl.constexpr,
) -> None:
    """Reads again the segments that some of a row's points are in."""
    row = (tl.program_id(0) // tl.cdiv(k, POINTS)).to(tl.int64)
    j = tl.program_id(0) % tl.cdiv(k, POINTS) * POINTS + tl.arange(0, POINTS)
    segment = tl.load(segments + row * k + j, j < k, other=0)
    column = segment[:, None] * SEGMENT + tl.arange(0, SEGMENT)[None, :]
    rows = row + tl.zeros([1, 1], tl.int64)
    x, derivative = load_logits(
        products, rows, rows >= 0, column, width, offsets, corrections, row // n * group_stride,
        hit_slots, first_slot, scale, softcap, TARGETS,
    )  # fmt: skip
    own = tl.load(of_segments + row * (width // SEGMENT) + segment)
    lengths = exp(x - own[:, None])  # they sum to 1
    within = slots_at(lengths, tl.load(fractions + row * k + j, j < k, other=0.0))
    slot = segment * SEGMENT + within

    weight = counts_of(slot, j < k) / k + 0 * tl.load(totals + row)  # an overflow goes through
    if softcap is not None:
        weight *= tl.sum(tl.where(column == slot[:, None], derivative, 0.0), 1)
    tl.store(kept_slots + row * k + j, tl.minimum(slot, slots - 1), j < k)
    tl.store(kept_weights + row * k + j, weight, j < k)
