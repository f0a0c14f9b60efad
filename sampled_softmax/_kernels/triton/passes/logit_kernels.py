"""The kernels that read a tile of products, and correct them as they go.

A row's slots are cut into *segments*. One pass over the tile finds each segment's log-sum. The
later kernels read those, and then only the few segments that they need again.
"""

import triton
import triton.language as tl

from ..language import LOWEST, at_least, capped, numbers_of


@triton.jit
def _block(
    n: tl.tensor, width: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """This program's group, its rows as a column, which of them exist, and its columns' block."""
    across = tl.cdiv(width, COLUMNS)
    down = tl.cdiv(n, ROWS)
    program = tl.program_id(0)
    group = (program // across // down).to(tl.int64)
    in_group = numbers_of(program // across % down, ROWS)[:, None]
    return group, group * n + in_group, in_group < n, program % across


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
    x = tl.load(products + row * width + column, live & inside, other=0.0).to(tl.float32) * scale
    derivative = tl.full(x.shape, 1.0, tl.float32)
    is_left_out = x == -float("inf")
    if offsets is not None:
        x += tl.load(offsets + group_start + column, inside, other=0.0)
    if softcap is not None:
        x, derivative = capped(x, softcap)
        x = tl.where(is_left_out, LOWEST, x)
    if corrections is not None:
        x += tl.load(corrections + group_start + column, inside, other=0.0)
    if hit_slots is not None:
        for t in range(TARGETS):
            hit = tl.load(hit_slots + row * TARGETS + t, live, other=-1)
            x = tl.where(hit - first_slot == column, LOWEST, x)
    return tl.where(inside, at_least(x, LOWEST), LOWEST), derivative


@triton.jit(do_not_specialize=["first_slot", "n"])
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
    TARGETS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    SEGMENT: tl.constexpr,
) -> None:
    group, row, live, block = _block(n, width, ROWS, COLUMNS)
    column = (block * COLUMNS + tl.arange(0, COLUMNS))[None, :]
    x, _ = load_logits(
        products, row, live, column, width, offsets, corrections, group * group_stride,
        hit_slots, first_slot, scale, softcap, TARGETS,
    )  # fmt: skip
    x = tl.reshape(x, [ROWS, COLUMNS // SEGMENT, SEGMENT])
    top = tl.max(x, 2)
    x -= top[:, :, None]
    u = tl.exp(x)
    total = tl.sum(u, 2)
    segment = (block * (COLUMNS // SEGMENT) + tl.arange(0, COLUMNS // SEGMENT))[None, :]
    segments = tl.cdiv(width, SEGMENT)
    where = row * segments + segment
    live = live & (segment < segments)
    tl.store(out + where, top + tl.log(total), live)
    if entropies is not None:
        tl.store(entropies + where, tl.log(total) - tl.sum(u * x, 2) / total, live)
        tl.store(tops + where, top, live)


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
    log_sum = tl.load(log_sums + row)
    first = 0
    best = 0
    top = -float("inf")
    entropy = 0.0
    total = 0.0
    first_nan = segments
    while first < segments:
        i = first + tl.arange(0, 256)
        where = row * segments + i
        inside = i < segments
        logs = tl.load(of_segments + where, inside, other=LOWEST)
        log_shares = logs - log_sum
        shares = tl.where(inside, tl.exp(log_shares), 0.0)
        entropy += tl.sum(shares * (tl.load(entropies + where, inside, other=0.0) - log_shares), 0)
        own = tl.load(tops + where, inside, other=-float("inf"))
        has_nan = (logs != logs) & (own != float("inf"))
        first_nan = tl.minimum(first_nan, tl.min(tl.where(has_nan, i, segments), 0))
        largest = tl.max(own, 0)
        best = tl.where(largest > top, tl.min(tl.where(own == largest, i, segments), 0), best)
        first = first + 256
        top = tl.maximum(top, largest)
        total = total + tl.sum(shares, 0)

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
    tl.store(top_slots + row, slot)
    tl.store(row_tops + row, tl.sum(tl.where(column == slot, x, 0.0)))
    beside_top = second + tl.log(tl.sum(tl.exp(others - second)))
    tl.debug_barrier()  # every thread has read what the next two stores replace
    tl.store(of_segments + row * segments + best, beside_top)
    if THINS:
        tl.store(products + row * width + slot, -float("inf"))
    tl.store(top_derivatives + row, tl.sum(tl.where(column == slot, derivative, 0.0)))
    tl.store(row_entropies + row, entropy / total + tl.log(total))  # 1, but for log_sum's rounding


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
    group, row, live, block = _block(n, width, ROWS, COLUMNS)
    column = (block * COLUMNS + tl.arange(0, COLUMNS))[None, :]
    x, derivative = load_logits(
        products, row, live, column, width, offsets, corrections, group * group_stride,
        hit_slots, first_slot, scale, softcap, TARGETS,
    )  # fmt: skip
    weight = tl.exp(x - tl.load(log_sums + row, live, other=0.0)) * derivative * factor
    if factors is not None:
        weight *= tl.load(factors + row, live, other=0.0)
    weight = tl.where(x < LOWEST / 2, 0.0, weight)
    tl.store(products + row * width + column, weight, live & (column < width))


@triton.jit
def _last_begun(starts: tl.tensor, lengths: tl.tensor, points: tl.tensor) -> tl.tensor:
    """Which segments of a line a point has reached. It falls in the last of them, which has a
    length however the running sum was rounded."""
    return (lengths > 0) & (starts <= points[:, None])


@triton.jit(do_not_specialize=["k", "slots", "first_slot", "n"])
def keep_points(
    products: tl.tensor,
    of_segments: tl.tensor,
    log_sums: tl.tensor,
    point_offsets: tl.tensor,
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
    """Lays some of a row's points on its segments, and reads only theirs again."""
    row = (tl.program_id(0) // tl.cdiv(k, POINTS)).to(tl.int64)
    j = tl.program_id(0) % tl.cdiv(k, POINTS) * POINTS + tl.arange(0, POINTS)
    point = (tl.load(point_offsets + row).to(tl.float32) + j) / k
    log_sum = tl.load(log_sums + row)
    segments = width // SEGMENT

    segment = tl.zeros([POINTS], tl.int32)
    begins = tl.zeros([POINTS], tl.float32)
    first = 0
    before = 0.0
    while first < segments:
        i = first + tl.arange(0, 64)
        logs = tl.load(of_segments + row * segments + i, i < segments, other=-float("inf"))
        lengths = tl.exp(logs - log_sum)
        starts = before + (tl.cumsum(lengths, 0) - lengths)
        begun = _last_begun(starts[None, :], lengths[None, :], point)
        segment = tl.maximum(segment, tl.max(tl.where(begun, i[None, :], 0), 1))
        begins = tl.maximum(begins, tl.max(tl.where(begun, starts[None, :], 0.0), 1))
        first = first + 64
        before = before + tl.sum(lengths, 0)

    column = segment[:, None] * SEGMENT + tl.arange(0, SEGMENT)[None, :]
    rows = row + tl.zeros([1, 1], tl.int64)
    x, derivative = load_logits(
        products, rows, rows >= 0, column, width, offsets, corrections, row // n * group_stride,
        hit_slots, first_slot, scale, softcap, TARGETS,
    )  # fmt: skip
    own = tl.load(of_segments + row * segments + segment)
    lengths = tl.exp(x - own[:, None])  # they sum to 1
    within = (point - begins) / tl.exp(own - log_sum)
    begun = _last_begun(tl.cumsum(lengths, 1) - lengths, lengths, within)
    slot = tl.max(tl.where(begun, column, 0), 1)

    same = (slot[:, None] == slot[None, :]) & (j < k)[None, :]
    is_first = tl.min(tl.where(same, j[None, :], k), 1) == j
    weight = tl.where(is_first, tl.sum(same.to(tl.float32), 1) / k, 0.0)
    if softcap is not None:
        weight *= tl.sum(tl.where(column == slot[:, None], derivative, 0.0), 1)
    tl.store(kept_slots + row * k + j, tl.minimum(slot, slots - 1), j < k)
    tl.store(kept_weights + row * k + j, weight + 0 * log_sum, j < k)  # an overflow goes through
