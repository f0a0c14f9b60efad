"""Sparse gradients: coalescing and applying them."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.sparsity import sparse_rows
from ..._torch.private import sparse_indices, sparse_values
from ..backend import serving
from ..records import RowStep
from .language import load_rows, numbers_of, store_rows
from .launch import blocks, launch, may_add_atomically, row_blocks, takes


@serving(lambda _, grad: takes(grad) and may_add_atomically())
def coalesce(table: Tensor, grad: Tensor) -> Tensor:
    values = sparse_values(grad)
    ids, places = sparse_indices(grad)[0].unique(return_inverse=True)
    sums = values.new_zeros(len(ids), *values.shape[1:], dtype=torch.float32)
    sizes = row_blocks(math.prod(grad.shape[1:]))
    launch(
        _add_rows,
        blocks(len(places), sizes["ROWS"]),
        sums=sums,
        values=values.resolve_neg().contiguous(),
        places=places,
        count=len(places),
        **sizes,
    )
    return sparse_rows(ids[None], sums.to(grad.dtype), len(grad), is_coalesced=True)


def _updates(grad: Tensor, step: RowStep) -> bool:
    are_dense = all(each.is_contiguous() for each in (step.table, step.moments, step.last_step))
    return takes(grad, step.table) and takes(step.moments, dtypes=(torch.float32,)) and are_dense


@serving(_updates)
def update_rows(grad: Tensor, step: RowStep) -> None:
    values = sparse_values(grad)
    width = math.prod(step.table.shape[1:])
    sizes = row_blocks(width)
    number = int(step.steps.add_(1))
    correction = (1 - step.beta2**number) ** 0.5
    launch(
        _update_rows,
        blocks(len(values), sizes["ROWS"]),
        table=step.table,
        moments=step.moments,
        last_step=step.last_step,
        ids=sparse_indices(grad)[0].contiguous(),
        values=values.resolve_neg().contiguous(),
        classes=len(step.table),
        count=len(values),
        step=number,
        rate=float(step.lr * correction),
        eps=float(step.eps * correction),
        log_beta2=math.log(max(step.beta2, 1e-300)),
        fresh=float(1 - step.beta2),
        decay=float(step.decay),
        shrink=float(step.shrink),
        ROWWISE=step.moments.shape[1] < width,
        **sizes,
        debug=True,  # for its assertion
        sanitize_overflow=False,
    )
    torch.autograd.graph.increment_version(step.table)


@triton.jit(do_not_specialize=["count"])
def _add_rows(
    sums: tl.tensor,
    values: tl.tensor,
    places: tl.tensor,
    count: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    entry = numbers_of(tl.program_id(0), ROWS)
    place = tl.load(places + entry, entry < count, other=0)
    for start in range(0, WIDTH, BLOCK):
        x = load_rows(values, entry, entry < count, start, WIDTH, 1, WIDTH, BLOCK)
        column = (start + tl.arange(0, BLOCK))[None, :]
        used = (tl.sum((x != 0).to(tl.int32), 1) > 0)[:, None] & (column < WIDTH)  # not spare
        tl.atomic_add(sums + place[:, None] * WIDTH + column, x, used, sem="relaxed")


@triton.jit
def _rounded(x: tl.tensor, dtype: tl.constexpr, seed: tl.tensor, places: tl.tensor) -> tl.tensor:
    """To a dtype of 16 bits, up or down at random and right on average."""
    near = x.to(dtype)
    bits = near.to(tl.int16, bitcast=True)
    near_value = near.to(tl.float32)
    beyond = (bits + tl.where(tl.abs(x) > tl.abs(near_value), 1, -1)).to(tl.int16)
    gap = tl.abs(beyond.to(dtype, bitcast=True).to(tl.float32) - near_value)
    goes = tl.rand(seed, places.to(tl.int32)) * gap < tl.abs(x - near_value)
    return tl.where(goes, beyond, bits).to(dtype, bitcast=True)


@triton.jit(do_not_specialize=["classes", "count", "step"])
def _update_rows(
    table: tl.tensor,
    moments: tl.tensor,
    last_step: tl.tensor,
    ids: tl.tensor,
    values: tl.tensor,
    classes: tl.tensor,
    count: tl.tensor,
    step: tl.tensor,
    rate: tl.tensor,
    eps: tl.tensor,
    log_beta2: tl.tensor,
    fresh: tl.tensor,
    decay: tl.tensor,
    shrink: tl.tensor,
    ROWWISE: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    entry = numbers_of(tl.program_id(0), ROWS)
    c = tl.load(ids + entry, entry < count, other=0)
    inside = (c >= 0) & (c < classes)
    tl.device_assert(inside, "a sparse gradient holds a row outside its table")
    live = inside & (entry < count)
    fade = tl.exp(log_beta2 * (step - tl.load(last_step + c, live, other=0)).to(tl.float32))
    if ROWWISE:
        squares = tl.zeros([ROWS], tl.float32)
        for start in range(0, WIDTH, BLOCK):
            g = load_rows(values, entry, live, start, WIDTH, 1, WIDTH, BLOCK)
            g += decay * load_rows(table, c, live, start, WIDTH, 1, WIDTH, BLOCK)
            squares += tl.sum(g * g, 1)
        of_row = fade * tl.load(moments + c, live, other=0.0) + fresh * squares / WIDTH
    tl.debug_barrier()  # other threads may still be reading what is about to be written
    tl.store(last_step + c, step, live)
    if ROWWISE:
        tl.store(moments + c, of_row, live)

    for start in range(0, WIDTH, BLOCK):
        w = load_rows(table, c, live, start, WIDTH, 1, WIDTH, BLOCK)
        g = load_rows(values, entry, live, start, WIDTH, 1, WIDTH, BLOCK) + decay * w
        if ROWWISE:
            moment = of_row[:, None]
        else:
            moment = load_rows(moments, c, live, start, WIDTH, 1, WIDTH, BLOCK)
            moment = fade[:, None] * moment + fresh * g * g
            store_rows(moments, c, live, start, moment, WIDTH, BLOCK)
        w = shrink * w - rate * g / (tl.sqrt_rn(moment) + eps)
        if table.dtype.element_ty != tl.float32:
            places = c[:, None] * WIDTH + (start + tl.arange(0, BLOCK))[None, :]
            w = _rounded(w, table.dtype.element_ty, step, places)
        store_rows(table, c, live, start, w, WIDTH, BLOCK)
