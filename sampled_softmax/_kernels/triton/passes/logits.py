"""A tile of logits. It stays as the product left it, and each pass corrects what it reads."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...records import Problem, Statistics, Thinning
from ...tiled.passes import Columns, Operands
from ...tiled.scores import leave_out
from ...tiled.tiles import Tile, stretch_of
from ..language import LOWEST, at_least, capped, numbers_of
from ..launch import blocks, launch

_POINTS = 32  # of a row, for each program


class Logits:
    def __init__(
        self, p: Problem, o: Operands, columns: Columns, tile: Tile, with_statistics: bool = False
    ) -> None:
        vectors, offsets, corrections = (x if x is None else x[tile.groups] for x in columns[:3])
        assert vectors is not None
        self.products, self.slots = torch.bmm(tile.of(o.hidden), vectors.mT), p.sizes()[2]
        if p.left_out is not None:  # too many to compare with each logit
            slots = slice(columns.start, columns.start + vectors.shape[1])
            ids = None if p.sample is None else p.sample.shared.ids[tile.groups, slots]
            leave_out(self.products, tile.of(p.left_out), ids, columns.start, -torch.inf)
        hit_slots = None if o.hit_slots is None else o.hit_slots[tile.rows]
        stride = 0 if offsets is None or p.sample is None else offsets.stride(0)
        self.scoring: dict[str, Any] = {
            "offsets": offsets,
            "corrections": corrections,
            "group_stride": stride,
            "hit_slots": hit_slots,
            "first_slot": columns.start,
            "scale": 1 / p.scorer.temperature,
            "softcap": p.scorer.softcap,
            "TARGETS": p.batch.target.shape[1],
        }
        self.stretch = None if p.thinning is None else stretch_of(self.slots)
        found = _stretches(self.products, self.stretch, self.scoring, with_statistics)
        self.of_stretches, self.stretch_statistics = found[0], found[1:]
        self.own_log_sum = self.kept_log_sum = _row_log_sums(self.of_stretches)
        if with_statistics and self.of_stretches.shape[2] == 1:  # which `_statistics` writes to
            self.own_log_sum = self.own_log_sum.clone()

    def log_sum(self) -> Tensor:
        return self.own_log_sum

    def statistics(self) -> Statistics:
        entropy, top, self.top_derivative = (torch.empty_like(self.own_log_sum) for _ in range(3))
        slot, (_, n, width) = torch.empty_like(top, dtype=torch.long), self.products.shape
        launch(
            _statistics,
            len(top),
            *(self.products, self.of_stretches, *self.stretch_statistics, self.own_log_sum),
            *(entropy, top, slot, self.top_derivative, n, width),
            **self.scoring,
            STRETCH=self.stretch or _columns(width),
            THINS=self.stretch is not None,
        )
        self.kept_log_sum = _row_log_sums(self.of_stretches)
        return Statistics(entropy, top, slot, (self.kept_log_sum - top).exp(), points=None)

    def leave_out_top(self) -> Tensor | float:
        """``statistics`` has done that."""
        return self.top_derivative

    def weights(self, log_sum: Tensor, factors: Tensor | float) -> Tensor:
        each, factor = (
            (factors.contiguous(), 1.0) if isinstance(factors, Tensor) else (None, factors)
        )
        programs, sizes = _cut(self.products, _columns(self.products.shape[2]))
        launch(_weights, programs, self.products, log_sum, each, factor, **self.scoring, **sizes)
        return self.products

    def keep(self, thinning: Thinning, shares: Tensor | None) -> tuple[Tensor, Tensor]:
        (_, n, width), k, count = (
            self.products.shape,
            thinning.gradient_samples,
            len(self.own_log_sum),
        )
        slots = self.products.new_empty(count, k, dtype=torch.long)
        weights = self.own_log_sum.new_empty(count, k)
        launch(
            _keep,
            count * blocks(k, _POINTS),
            *(self.products, self.of_stretches, self.kept_log_sum, thinning.offsets.contiguous()),
            *(slots, weights, k, self.slots, n, width),
            **self.scoring,
            POINTS=_POINTS,
            STRETCH=self.stretch,
        )
        return slots, weights


_AS_THEY_ARE = dict.fromkeys(("offsets", "corrections", "hit_slots", "softcap")) | {
    "group_stride": 0,
    "first_slot": 0,
    "scale": 1.0,
    "TARGETS": 1,
}


def _columns(width: int) -> int:
    """For each program. There are few choices, since each is compiled apart."""
    return 64 if width <= 64 else 256 if width <= 256 else 1024


def _cut(values: Tensor, columns: int) -> tuple[int, dict[str, int]]:
    """The programs for (groups, n, width). One's rows are of one group, and share its offsets."""
    (groups, n, width), rows = values.shape, min(16, 4096 // columns)
    sizes = {"n": n, "width": width, "ROWS": rows, "COLUMNS": columns}
    return groups * blocks(n, rows) * blocks(width, columns), sizes


def _stretches(
    values: Tensor, stretch: int | None, scoring: dict[str, Any], with_statistics: bool
) -> list[Tensor]:
    """The log-sum of each stretch of each row, and perhaps its entropy and its largest logit. By
    default a stretch is all that a program reads."""
    columns = max(_columns(values.shape[2]), stretch or 0)
    stretch, (programs, sizes) = stretch or columns, _cut(values, columns)
    shape = *values.shape[:2], blocks(values.shape[2], stretch)
    out = [values.new_empty(shape, dtype=torch.float32) for _ in range(3 if with_statistics else 1)]
    launch(
        _log_sums, programs, values, *[*out, None, None][:3], **scoring, **sizes, STRETCH=stretch
    )
    return out


def _row_log_sums(of_stretches: Tensor) -> Tensor:
    """(rows, 1)."""
    while of_stretches.shape[2] > 1:
        of_stretches = _stretches(of_stretches, None, _AS_THEY_ARE, False)[0]
    return of_stretches.view(-1, 1)


@triton.jit
def _block(
    n: tl.tensor, width: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """This program's group, its rows as a column, which of them exist, and its columns' block."""
    across, down = tl.cdiv(width, COLUMNS), tl.cdiv(n, ROWS)
    program = tl.program_id(0)
    group = (program // across // down).to(tl.int64)
    in_group = numbers_of(program // across % down, ROWS)[:, None]
    return group, group * n + in_group, in_group < n, program % across


@triton.jit
def _load_logits(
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
    derivative, is_left_out = tl.full(x.shape, 1.0, tl.float32), x == -float("inf")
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
def _log_sums(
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
    STRETCH: tl.constexpr,
) -> None:
    group, row, live, block = _block(n, width, ROWS, COLUMNS)
    column = (block * COLUMNS + tl.arange(0, COLUMNS))[None, :]
    x, _ = _load_logits(
        products, row, live, column, width, offsets, corrections, group * group_stride,
        hit_slots, first_slot, scale, softcap, TARGETS,
    )  # fmt: skip
    x = tl.reshape(x, [ROWS, COLUMNS // STRETCH, STRETCH])
    top = tl.max(x, 2)
    x -= top[:, :, None]
    u = tl.exp(x)
    total = tl.sum(u, 2)
    stretch = (block * (COLUMNS // STRETCH) + tl.arange(0, COLUMNS // STRETCH))[None, :]
    stretches = tl.cdiv(width, STRETCH)
    where, live = row * stretches + stretch, live & (stretch < stretches)
    tl.store(out + where, top + tl.log(total), live)
    if entropies is not None:
        tl.store(entropies + where, tl.log(total) - tl.sum(u * x, 2) / total, live)
        tl.store(tops + where, top, live)


@triton.jit(do_not_specialize=["first_slot", "n"])
def _statistics(
    products: tl.tensor,
    of_stretches: tl.tensor,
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
    STRETCH: tl.constexpr,
    THINS: tl.constexpr,
) -> None:
    """A row's, from its stretches'. As in torch, NaN counts as the largest logit.

    Only the stretch with the largest is read again. That logit is taken out of the stretch's
    log-sum, and for a thinning out of the products too.
    """
    row, stretches = tl.program_id(0).to(tl.int64), tl.cdiv(width, STRETCH)
    log_sum = tl.load(log_sums + row)
    first, best, top, entropy, total = 0, 0, -float("inf"), 0.0, 0.0
    first_nan = stretches
    while first < stretches:
        i = first + tl.arange(0, 256)
        where, inside = row * stretches + i, i < stretches
        logs = tl.load(of_stretches + where, inside, other=LOWEST)
        log_shares = logs - log_sum
        shares = tl.where(inside, tl.exp(log_shares), 0.0)
        entropy += tl.sum(shares * (tl.load(entropies + where, inside, other=0.0) - log_shares), 0)
        own = tl.load(tops + where, inside, other=-float("inf"))
        has_nan = (logs != logs) & (own != float("inf"))
        first_nan = tl.minimum(first_nan, tl.min(tl.where(has_nan, i, stretches), 0))
        largest = tl.max(own, 0)
        best = tl.where(largest > top, tl.min(tl.where(own == largest, i, stretches), 0), best)
        first, top, total = first + 256, tl.maximum(top, largest), total + tl.sum(shares, 0)

    best = tl.where(first_nan < stretches, first_nan, best)
    column = best * STRETCH + tl.arange(0, STRETCH)[None, :]
    rows = row + tl.zeros([1, 1], tl.int64)
    x, derivative = _load_logits(
        products, rows, rows >= 0, column, width, offsets, corrections, row // n * group_stride,
        hit_slots, first_slot, scale, softcap, TARGETS,
    )  # fmt: skip
    is_top = tl.where(first_nan < stretches, x != x, x == tl.max(x))
    slot = tl.min(tl.where(is_top, column, width - 1))
    others = tl.where(column == slot, LOWEST, x)
    second = tl.max(others)
    tl.store(top_slots + row, slot)
    tl.store(row_tops + row, tl.sum(tl.where(column == slot, x, 0.0)))
    beside_top = second + tl.log(tl.sum(tl.exp(others - second)))
    tl.debug_barrier()  # every thread has read what the next two stores replace
    tl.store(of_stretches + row * stretches + best, beside_top)
    if THINS:
        tl.store(products + row * width + slot, -float("inf"))
    tl.store(top_derivatives + row, tl.sum(tl.where(column == slot, derivative, 0.0)))
    tl.store(row_entropies + row, entropy / total + tl.log(total))  # 1, but for log_sum's rounding


@triton.jit(do_not_specialize=["first_slot", "n"])
def _weights(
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
    x, derivative = _load_logits(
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
    """Which stretches of a line a point has reached. It falls in the last of them, which has a
    length however the running sum was rounded."""
    return (lengths > 0) & (starts <= points[:, None])


@triton.jit(do_not_specialize=["k", "slots", "first_slot", "n"])
def _keep(
    products: tl.tensor,
    of_stretches: tl.tensor,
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
    STRETCH: tl.constexpr,
) -> None:
    """Lays some of a row's points on its stretches, and reads only theirs again."""
    row = (tl.program_id(0) // tl.cdiv(k, POINTS)).to(tl.int64)
    j = tl.program_id(0) % tl.cdiv(k, POINTS) * POINTS + tl.arange(0, POINTS)
    point = (tl.load(point_offsets + row).to(tl.float32) + j) / k
    log_sum, stretches = tl.load(log_sums + row), width // STRETCH

    stretch, begins = tl.zeros([POINTS], tl.int32), tl.zeros([POINTS], tl.float32)
    first, before = 0, 0.0
    while first < stretches:
        i = first + tl.arange(0, 64)
        logs = tl.load(of_stretches + row * stretches + i, i < stretches, other=-float("inf"))
        lengths = tl.exp(logs - log_sum)
        starts = before + (tl.cumsum(lengths, 0) - lengths)
        begun = _last_begun(starts[None, :], lengths[None, :], point)
        stretch = tl.maximum(stretch, tl.max(tl.where(begun, i[None, :], 0), 1))
        begins = tl.maximum(begins, tl.max(tl.where(begun, starts[None, :], 0.0), 1))
        first, before = first + 64, before + tl.sum(lengths, 0)

    column = stretch[:, None] * STRETCH + tl.arange(0, STRETCH)[None, :]
    rows = row + tl.zeros([1, 1], tl.int64)
    x, derivative = _load_logits(
        products, rows, rows >= 0, column, width, offsets, corrections, row // n * group_stride,
        hit_slots, first_slot, scale, softcap, TARGETS,
    )  # fmt: skip
    own = tl.load(of_stretches + row * stretches + stretch)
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
