"""The passes that go over rows, and not over logits."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...tiled.passes import Entries, Kept
from ..language import load_rows, numbers_of, store_rows, unit_factors
from ..launch import blocks, contiguous, launch, row_blocks


def weighted_sums(vectors: Tensor, kept: Kept) -> Tensor:
    groups, slots, width = vectors.shape
    rows, k = kept.slots.shape
    out = kept.weights.new_empty(rows, width)
    block = min(128, row_blocks(width)["BLOCK"])
    launch(
        _weighted_sums,
        rows * blocks(width, block),
        out=out,
        vectors=vectors,
        row_stride=vectors.stride(1),
        column_stride=vectors.stride(2),
        slots=kept.slots,
        weights=kept.weights,
        n=rows // groups,
        m=slots,
        k=k,
        WIDTH=width,
        BLOCK=block,
        POINTS=32,
    )
    return out


def hidden_gradient(
    mean_vectors: Tensor, factors: Tensor | None, target_vectors: Tensor, targets: Entries
) -> Tensor:
    rows, in_row, width = target_vectors.shape
    out = torch.empty_like(mean_vectors)
    sizes = row_blocks(width)
    launch(
        _hidden_gradient,
        blocks(rows, sizes["ROWS"]),
        out=out,
        means=mean_vectors,
        factors=contiguous(factors),
        vectors=target_vectors,
        grads=targets.grads.contiguous(),
        scale=targets.scale,
        count=rows,
        TARGETS=in_row,
        **sizes,
    )
    return out


def add_entries(weight: Tensor, bias: Tensor | None, places: Tensor, entries: Entries) -> None:
    sizes = row_blocks(weight.shape[1])
    launch(
        _add_entries,
        blocks(len(places), sizes["ROWS"]),
        weight=weight,
        bias=bias,
        places=places,
        shared=entries.vectors,
        shared_bias=entries.biases,
        grads=entries.grads.contiguous(),
        hidden=entries.hidden,
        scale=entries.scale,
        drawn=0 if entries.vectors is None else len(entries.vectors),
        each=entries.grads.shape[1],
        count=len(places),
        **sizes,
    )


def class_sums(
    places: Tensor, entries: Entries, count: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The entries are sorted by class, so that no two programs write to one place."""
    grads = entries.grads.contiguous()
    width = entries.hidden.shape[1]
    keys = places.masked_fill(grads == 0, count).flatten()  # which no program reads
    keys, order = keys.to(torch.int32 if count < 2**31 else torch.long).sort(stable=True)
    classes = torch.arange(count + 1, dtype=keys.dtype, device=keys.device)
    weight = grads.new_empty(count, width, dtype=dtype)
    bias = grads.new_empty(count)
    block = min(256, row_blocks(width)["BLOCK"])
    launch(
        _class_sums,
        count * blocks(width, block),
        weight=weight,
        bias=bias,
        starts=torch.searchsorted(keys, classes),
        order=order,
        grads=grads,
        hidden=entries.hidden.contiguous(),
        scale=entries.scale,
        each=places.shape[1],
        WIDTH=width,
        BLOCK=block,
        ENTRIES=16,
    )
    return weight, bias


def undo_unit(grad: Tensor, vectors: Tensor, ids: Tensor | None) -> Tensor:
    sizes = row_blocks(grad.shape[1])
    launch(
        _undo_unit,
        blocks(len(grad), sizes["ROWS"]),
        grad=grad,
        vectors=vectors,
        row_stride=vectors.stride(0),
        column_stride=vectors.stride(1),
        ids=ids,
        count=len(grad),
        **sizes,
    )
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
    row = (tl.program_id(0) // across).to(tl.int64)
    start = tl.program_id(0) % across * BLOCK
    first = 0
    total = tl.zeros([BLOCK], tl.float32)
    while first < k:
        j = first + tl.arange(0, POINTS)
        weight = tl.load(weights + row * k + j, j < k, other=0.0)
        slot = row // n * m + tl.load(slots + row * k + j, j < k, other=0)
        w = load_rows(vectors, slot, weight != 0, start, row_stride, column_stride, WIDTH, BLOCK)
        first = first + POINTS
        total = total + tl.sum(weight[:, None] * w, 0)
    column = start + tl.arange(0, BLOCK)
    tl.store(out + row * WIDTH + column, total, column < WIDTH)


@triton.jit(do_not_specialize=["count"])
def _hidden_gradient(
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
    is_shared = entry < drawn
    own = entry - drawn
    grad = tl.load(grads + own, (own >= 0) & (entry < count), other=0.0)
    is_own = grad != 0
    live = is_shared | is_own
    place = tl.load(places + entry, live, other=0)
    factor = 1.0
    if scale is not None:
        factor = tl.load(scale)
    for start in range(0, WIDTH, BLOCK):
        x = grad[:, None] * load_rows(hidden, own // each, is_own, start, WIDTH, 1, WIDTH, BLOCK)
        if shared is not None:
            x += load_rows(shared, entry, is_shared, start, WIDTH, 1, WIDTH, BLOCK)
        column = (start + tl.arange(0, BLOCK))[None, :]
        where = weight + place[:, None] * WIDTH + column
        inside = live[:, None] & (column < WIDTH)
        tl.atomic_add(where, x * factor, inside, sem="relaxed")
    if bias is not None:
        if shared_bias is not None:
            grad += tl.load(shared_bias + entry, is_shared, other=0.0)
        tl.atomic_add(bias + place, (grad * factor).to(bias.dtype.element_ty), live, sem="relaxed")


@triton.jit(do_not_specialize=["each"])
def _class_sums(
    weight: tl.tensor,
    bias: tl.tensor,
    starts: tl.tensor,
    order: tl.tensor,
    grads: tl.tensor,
    hidden: tl.tensor,
    scale: tl.tensor,
    each: tl.tensor,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    ENTRIES: tl.constexpr,
) -> None:
    across: tl.constexpr = (WIDTH + BLOCK - 1) // BLOCK
    place = (tl.program_id(0) // across).to(tl.int64)
    start = tl.program_id(0) % across * BLOCK
    first = tl.load(starts + place)
    end = tl.load(starts + place + 1)
    total = tl.zeros([BLOCK], tl.float32)
    of_bias = tl.zeros([ENTRIES], tl.float32)
    while first < end:
        i = first + tl.arange(0, ENTRIES)
        entry = tl.load(order + i, i < end, other=0)
        grad = tl.load(grads + entry, i < end, other=0.0)
        rows = load_rows(hidden, entry // each, i < end, start, WIDTH, 1, WIDTH, BLOCK)
        first = first + ENTRIES
        total = total + tl.sum(grad[:, None] * rows, 0)
        of_bias = of_bias + grad
    factor = 1.0
    if scale is not None:
        factor = tl.load(scale)
    column = start + tl.arange(0, BLOCK)
    tl.store(weight + place * WIDTH + column, total * factor, column < WIDTH)
    tl.store(bias + place, tl.sum(of_bias, 0) * factor, start == 0)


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
    live = row < count
    c = row
    if ids is not None:
        c = tl.load(ids + row, live, other=0)
    factor = unit_factors(vectors, c, live, row_stride, column_stride, True, WIDTH, BLOCK)
    along = tl.zeros([ROWS], tl.float32)
    used = tl.zeros([ROWS], tl.int32)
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
