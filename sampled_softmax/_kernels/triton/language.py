"""What several kernels call.

Offsets are in int64, since a table can pass 2³¹ numbers. Values become float32 as they are loaded,
and a masked load always says what it gives. A loop over a size that is known only at run time is a
``while``, as Triton 3.6's interpreter needs.
"""

import math

import triton
import triton.language as tl

from ..._core import scorer
from .. import records

LOWEST = tl.constexpr(records.LOWEST)
_EPS = tl.constexpr(scorer.EPS)
_LOG2_E = tl.constexpr(math.log2(math.e))


@triton.jit
def numbers_of(block: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    return block.to(tl.int64) * SIZE + tl.arange(0, SIZE)


@triton.jit
def load_rows(
    table: tl.tensor,
    ids: tl.tensor,
    live: tl.tensor,
    start: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """table[ids, start : start + BLOCK], or 0."""
    columns = (start + tl.arange(0, BLOCK)).to(tl.int64)[None, :]
    where = table + ids[:, None] * row_stride + columns * column_stride
    return tl.load(where, live[:, None] & (columns < WIDTH), other=0.0).to(tl.float32)


@triton.jit
def store_rows(
    table: tl.tensor,
    ids: tl.tensor,
    live: tl.tensor,
    start: tl.tensor,
    values: tl.tensor,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The table is contiguous."""
    columns = (start + tl.arange(0, BLOCK))[None, :]
    tl.store(table + ids[:, None] * WIDTH + columns, values, live[:, None] & (columns < WIDTH))


@triton.jit
def unit_factors(
    table: tl.tensor,
    ids: tl.tensor,
    live: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    NORMALIZE: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """What the rows are multiplied by before they are scored, as a column."""
    factors = tl.full(ids.shape, 1.0, tl.float32)
    if NORMALIZE:
        squares = tl.zeros(ids.shape, tl.float32)
        for start in range(0, WIDTH, BLOCK):
            x = load_rows(table, ids, live, start, row_stride, column_stride, WIDTH, BLOCK)
            squares += tl.sum(x * x, 1)
        factors = 1 / at_least(tl.sqrt_rn(squares), _EPS)
    return factors[:, None]


@triton.jit
def at_least(x: tl.tensor, floor: tl.tensor) -> tl.tensor:
    """It keeps a NaN, so that an overflow reaches the loss."""
    return tl.maximum(x, floor, propagate_nan=tl.PropagateNan.ALL)


@triton.jit
def exp(x: tl.tensor) -> tl.tensor:
    """Two instructions. ``tl.exp`` takes five, to give results below 10⁻³⁸."""
    return tl.exp2(x * _LOG2_E)


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    square = x * x
    series = x * (1 - square * (1 / 3 - square * (2 / 15 - square * (17 / 315))))
    return tl.where(square < 0.04, series, 1 - 2 / (exp(2 * x) + 1))  # the second cancels near 0


@triton.jit
def capped(x: tl.tensor, softcap: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """softcap × tanh(x / softcap), and its derivative."""
    share = tanh(x * (1 / softcap))
    return softcap * share, 1 - share * share


@triton.jit
def search(rising: tl.tensor, size: tl.tensor, values: tl.tensor, live: tl.tensor) -> tl.tensor:
    """The first place whose entry is above the value, or else the last."""
    low = tl.zeros(values.shape, tl.int64)
    while size > 1:
        half = size // 2
        low += tl.where(tl.load(rising + low + (half - 1), live, other=0) <= values, half, 0)
        size -= half
    return low


@triton.jit
def log1p(x: tl.tensor) -> tl.tensor:
    """Near 0 it is 2·atanh(x / (2 + x)), by its series."""
    z = x / (2 + x)
    square = z * z
    series = 2 * z * (1 + square * (1 / 3 + square * (1 / 5 + square * (1 / 7))))
    return tl.where(square < 0.02, series, tl.log(1 + x))
