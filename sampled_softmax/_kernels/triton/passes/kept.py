"""A thinned gradient's two sums: of the vectors that a row has kept, and of the rows that have kept
a class.

A program is one warp, in which a thread has the same columns of every row, so that no sum crosses
threads. All programs of one block of columns come before the next, which keeps that in the cache.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...tiled.passes import Entries, Kept
from ..language import load_rows
from ..launch import blocks, column_block, launch

_NUMBERS = 2048  # that a program reads at a time
_RUN = 128  # entries


def weighted_sums(vectors: Tensor, kept: Kept) -> Tensor:
    groups, slots, width = vectors.shape
    rows, k = kept.slots.shape
    out = kept.weights.new_empty(rows, width)
    block = column_block(width)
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
        count=rows,
        WIDTH=width,
        BLOCK=block,
        POINTS=_NUMBERS // block,
        num_warps=1,
    )
    return out


def class_sums(
    places: Tensor, entries: Entries, count: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The entries are sorted by class, so that no two programs write to one place.

    A frequent class has an entry from nearly every row, and its program would be the last by far.
    So the sorted entries are cut into runs, and those that are all of one class are summed first.
    """
    grads = entries.grads.contiguous()
    width = entries.hidden.shape[1]
    keys = places.masked_fill(grads == 0, count).flatten()  # which no program reads
    keys, order = keys.to(torch.int32 if count < 2**31 else torch.long).sort(stable=True)
    classes = torch.arange(count + 1, dtype=keys.dtype, device=keys.device)
    weight = grads.new_empty(count, width, dtype=dtype)
    bias = grads.new_empty(count)
    block = column_block(width)
    runs = len(keys) // _RUN
    shared = {
        "order": order,
        "grads": grads,
        "hidden": entries.hidden.contiguous(),
        "run_sums": grads.new_empty(runs, width),
        "run_biases": grads.new_empty(runs),
        "EACH": places.shape[1],
        "WIDTH": width,
        "BLOCK": block,
        "ENTRIES": _NUMBERS // block,
        "RUN": _RUN,
        "num_warps": 1,
    }
    launch(_run_sums, runs * blocks(width, block), keys=keys, count=count, runs=runs, **shared)
    launch(
        _class_sums,
        count * blocks(width, block),
        weight=weight,
        bias=bias,
        starts=torch.searchsorted(keys, classes),
        scale=entries.scale,
        count=count,
        **shared,
    )
    return weight, bias


@triton.jit(do_not_specialize=["n", "m", "k", "count"])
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
    count: tl.tensor,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    row = (tl.program_id(0) % count).to(tl.int64)
    start = tl.program_id(0) // count * BLOCK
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


@triton.jit
def _sum_entries(
    first: tl.tensor,
    end: tl.tensor,
    start: tl.tensor,
    order: tl.tensor,
    grads: tl.tensor,
    hidden: tl.tensor,
    EACH: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    ENTRIES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """What some of the sorted entries add to a block of the weight's row, and to the bias."""
    total = tl.zeros([BLOCK], tl.float32)
    of_bias = 0.0
    while first < end:
        i = first + tl.arange(0, ENTRIES)
        entry = tl.load(order + i, i < end, other=0)
        grad = tl.load(grads + entry, i < end, other=0.0)
        rows = load_rows(hidden, entry // EACH, i < end, start, WIDTH, 1, WIDTH, BLOCK)
        first = first + ENTRIES
        total = total + tl.sum(grad[:, None] * rows, 0)
        of_bias = of_bias + tl.sum(grad, 0)
    return total, of_bias


@triton.jit(do_not_specialize=["count", "runs"])
def _run_sums(
    keys: tl.tensor,
    count: tl.tensor,
    runs: tl.tensor,
    order: tl.tensor,
    grads: tl.tensor,
    hidden: tl.tensor,
    run_sums: tl.tensor,
    run_biases: tl.tensor,
    EACH: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    ENTRIES: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    run = (tl.program_id(0) % runs).to(tl.int64)
    start = tl.program_id(0) // runs * BLOCK
    first = run * RUN
    place = tl.load(keys + first)
    if (place < count) & (place == tl.load(keys + first + (RUN - 1))):
        total, of_bias = _sum_entries(
            first, first + RUN, start, order, grads, hidden, EACH, WIDTH, BLOCK, ENTRIES
        )
        column = start + tl.arange(0, BLOCK)
        tl.store(run_sums + run * WIDTH + column, total, column < WIDTH)
        tl.store(run_biases + run, of_bias, start == 0)


@triton.jit(do_not_specialize=["count"])
def _class_sums(
    weight: tl.tensor,
    bias: tl.tensor,
    starts: tl.tensor,
    scale: tl.tensor,
    count: tl.tensor,
    order: tl.tensor,
    grads: tl.tensor,
    hidden: tl.tensor,
    run_sums: tl.tensor,
    run_biases: tl.tensor,
    EACH: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    ENTRIES: tl.constexpr,
    RUN: tl.constexpr,
) -> None:
    place = (tl.program_id(0) % count).to(tl.int64)
    start = tl.program_id(0) // count * BLOCK
    column = start + tl.arange(0, BLOCK)
    first = tl.load(starts + place)
    end = tl.load(starts + place + 1)
    run = tl.cdiv(first, RUN)
    before_runs = tl.minimum(run * RUN, end)
    total, of_bias = _sum_entries(
        first, before_runs, start, order, grads, hidden, EACH, WIDTH, BLOCK, ENTRIES
    )
    if before_runs < end:
        while (run + 1) * RUN <= end:
            total += tl.load(run_sums + run * WIDTH + column, column < WIDTH, other=0.0)
            of_bias += tl.load(run_biases + run)
            run += 1
        last, last_of_bias = _sum_entries(
            run * RUN, end, start, order, grads, hidden, EACH, WIDTH, BLOCK, ENTRIES
        )
        total += last
        of_bias += last_of_bias
    factor = 1.0
    if scale is not None:
        factor = tl.load(scale)
    tl.store(weight + place * WIDTH + column, total * factor, column < WIDTH)
    tl.store(bias + place, of_bias * factor, start == 0)
