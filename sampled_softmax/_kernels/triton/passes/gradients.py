"""The passes that go over rows, and not over logits."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...tiled.passes import Entries
from ..language import load_rows, numbers_of, store_rows, unit_factors
from ..launch import blocks, contiguous, launch, row_blocks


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
