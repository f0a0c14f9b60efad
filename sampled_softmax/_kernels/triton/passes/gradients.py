"""The passes that go over rows, and not over logits."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...tiled.passes import Entries
from ..language import load_rows, numbers_of, store_rows, unit_factors
from ..launch import blocks, launch, row_blocks


def weighted_sums(vectors: Tensor, slots: Tensor, weights: Tensor) -> Tensor:
    (groups, m, d), (count, k) = vectors.shape, slots.shape
    out, block = weights.new_empty(count, d), min(128, row_blocks(d)["BLOCK"])
    given = vectors, *vectors.stride()[1:], slots, weights, count // groups, m, k
    launch(_weighted_sums, count * blocks(d, block), out, *given, WIDTH=d, BLOCK=block, POINTS=32)
    return out


def input_gradient(means: Tensor, factors: Tensor | None, vectors: Tensor, e: Entries) -> Tensor:
    (count, t, d), out = vectors.shape, torch.empty_like(means)
    factors, sizes = None if factors is None else factors.contiguous(), row_blocks(d)
    given = means, factors, vectors, e.grads.contiguous(), e.scale, count
    launch(_input_gradient, blocks(count, sizes["ROWS"]), out, *given, TARGETS=t, **sizes)
    return out


def add_entries(weight: Tensor, bias: Tensor | None, places: Tensor, e: Entries) -> None:
    sizes, drawn = row_blocks(weight.shape[1]), 0 if e.shared is None else len(e.shared)
    given = places, e.shared, e.shared_bias, e.grads.contiguous(), e.hidden, e.scale
    counts = drawn, e.grads.shape[1], len(places)
    launch(_add_entries, blocks(len(places), sizes["ROWS"]), weight, bias, *given, *counts, **sizes)


def undo_unit(grad: Tensor, vectors: Tensor, ids: Tensor | None) -> Tensor:
    sizes, given = row_blocks(grad.shape[1]), (vectors, *vectors.stride(), ids, len(grad))
    launch(_undo_unit, blocks(len(grad), sizes["ROWS"]), grad, *given, **sizes)
    return grad


@triton.jit(do_not_specialize=["n", "m", "k"])
def _weighted_sums(
    out: tl.tensor,
    vectors: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    slots: tl.tensor,
    weights: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    k: tl.tensor,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    across: tl.constexpr = (WIDTH + BLOCK - 1) // BLOCK
    row, start = (tl.program_id(0) // across).to(tl.int64), tl.program_id(0) % across * BLOCK
    first, total = 0, tl.zeros([BLOCK], tl.float32)
    while first < k:
        j = first + tl.arange(0, POINTS)
        weight = tl.load(weights + row * k + j, j < k, other=0.0)
        slot = row // n * m + tl.load(slots + row * k + j, j < k, other=0)
        w = load_rows(vectors, slot, weight != 0, start, row_stride, column_stride, WIDTH, BLOCK)
        first, total = first + POINTS, total + tl.sum(weight[:, None] * w, 0)
    column = start + tl.arange(0, BLOCK)
    tl.store(out + row * WIDTH + column, total, column < WIDTH)


@triton.jit(do_not_specialize=["count"])
def _input_gradient(
    out: tl.tensor,
    means: tl.tensor,
    factors: tl.tensor,
    vectors: tl.tensor,
    grads: tl.tensor,
    scale: tl.tensor,
    count: tl.tensor,
    TARGETS: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = numbers_of(tl.program_id(0), ROWS)
    live = row < count
    for start in range(0, WIDTH, BLOCK):
        total = load_rows(means, row, live, start, WIDTH, 1, WIDTH, BLOCK)
        if factors is not None:
            total *= tl.load(factors + row, live, other=0.0)[:, None]
        for t in range(TARGETS):
            grad = tl.load(grads + row * TARGETS + t, live, other=0.0)
            w = load_rows(vectors, row * TARGETS + t, grad != 0, start, WIDTH, 1, WIDTH, BLOCK)
            total += grad[:, None] * w
        if scale is not None:
            total *= tl.load(scale)
        store_rows(out, row, live, start, total, WIDTH, BLOCK)


@triton.jit(do_not_specialize=["drawn", "each", "count"])
def _add_entries(
    weight: tl.tensor,
    bias: tl.tensor,
    places: tl.tensor,
    shared: tl.tensor,
    shared_bias: tl.tensor,
    grads: tl.tensor,
    hidden: tl.tensor,
    scale: tl.tensor,
    drawn: tl.tensor,
    each: tl.tensor,
    count: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """An entry whose gradient is 0 touches no row."""
    entry = numbers_of(tl.program_id(0), ROWS)
    is_shared, own = entry < drawn, entry - drawn
    grad = tl.load(grads + own, (own >= 0) & (entry < count), other=0.0)
    is_own = grad != 0
    live = is_shared | is_own
    place, factor = tl.load(places + entry, live, other=0), 1.0
    if scale is not None:
        factor = tl.load(scale)
    for start in range(0, WIDTH, BLOCK):
        x = grad[:, None] * load_rows(hidden, own // each, is_own, start, WIDTH, 1, WIDTH, BLOCK)
        if shared is not None:
            x += load_rows(shared, entry, is_shared, start, WIDTH, 1, WIDTH, BLOCK)
        column = (start + tl.arange(0, BLOCK))[None, :]
        where, inside = weight + place[:, None] * WIDTH + column, live[:, None] & (column < WIDTH)
        tl.atomic_add(where, x * factor, inside, sem="relaxed")
    if bias is not None:
        if shared_bias is not None:
            grad += tl.load(shared_bias + entry, is_shared, other=0.0)
        tl.atomic_add(bias + place, (grad * factor).to(bias.dtype.element_ty), live, sem="relaxed")


@triton.jit(do_not_specialize=["count"])
def _undo_unit(
    grad: tl.tensor,
    vectors: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    ids: tl.tensor,
    count: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = numbers_of(tl.program_id(0), ROWS)
    live, c = row < count, row
    if ids is not None:
        c = tl.load(ids + row, live, other=0)
    factor = unit_factors(vectors, c, live, row_stride, column_stride, True, WIDTH, BLOCK)
    along, used = tl.zeros([ROWS], tl.float32), tl.zeros([ROWS], tl.int32)
    for start in range(0, WIDTH, BLOCK):
        g = load_rows(grad, row, live, start, WIDTH, 1, WIDTH, BLOCK)
        w = load_rows(vectors, c, live, start, row_stride, column_stride, WIDTH, BLOCK)
        along += tl.sum(g * (w * factor), 1)
        used += tl.sum((g != 0).to(tl.int32), 1)
    tl.debug_barrier()  # other threads may still be reading what is about to be written
    for start in range(0, WIDTH, BLOCK):
        g = load_rows(grad, row, used > 0, start, WIDTH, 1, WIDTH, BLOCK)
        w = load_rows(vectors, c, used > 0, start, row_stride, column_stride, WIDTH, BLOCK)
        g = (g - along[:, None] * (w * factor)) * factor
        store_rows(grad, row, used > 0, start, g, WIDTH, BLOCK)
