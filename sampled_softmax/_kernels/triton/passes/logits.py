"""A tile of logits. It stays as the product left it, and each pass corrects what it reads."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...records import Problem, Statistics, Thinning
from ...tiled.logits import leave_out
from ...tiled.passes import Columns, Kept, Operands, Products
from ...tiled.tiles import Tile, segment_size
from ..launch import blocks, launch
from .logit_kernels import keep_points, row_statistics, segment_log_sums, to_weights
from .points import located

_LOGITS = 4096  # for each program
_POINTS = 16  # of a row, for each program


class _Scoring(NamedTuple):
    """The arguments by which a kernel turns products into logits. By default it changes nothing."""

    offsets: Tensor | None = None
    corrections: Tensor | None = None
    group_stride: int = 0  # of those two
    hit_slots: Tensor | None = None
    first_slot: int = 0
    scale: float = 1.0
    softcap: float | None = None
    TARGETS: int = 1


class _Segments(NamedTuple):
    """(groups, n, segments) each."""

    log_sums: Tensor
    entropies: Tensor | None
    tops: Tensor | None


class Logits:
    def __init__(
        self,
        problem: Problem,
        operands: Operands,
        columns: Columns,
        tile: Tile,
        with_statistics: bool = False,
    ) -> None:
        columns = columns.of_groups(tile.groups)
        candidates = problem.candidates
        self.slots = problem.sizes().slots
        self.products = torch.bmm(tile.of(operands.hidden), columns.vectors.mT)
        if problem.exclude is not None:  # too many to compare with each logit
            ids = None if candidates is None else candidates.ids[tile.groups, columns.slots()]
            leave_out(self.products, tile.of(problem.exclude), ids, columns.start, -torch.inf)

        group_stride = 0
        if candidates is not None and columns.offsets is not None:
            group_stride = columns.offsets.stride(0)
        self.scoring = _Scoring(
            offsets=columns.offsets,
            corrections=columns.corrections,
            group_stride=group_stride,
            hit_slots=None if operands.hit_slots is None else operands.hit_slots[tile.rows],
            first_slot=columns.start,
            scale=1 / problem.scorer.temperature,
            softcap=problem.scorer.softcap,
            TARGETS=problem.batch.target.shape[1],
        )
        self.is_thinned = problem.thinning is not None
        if self.is_thinned:
            self.segment_size = segment_size(self.slots)
        else:
            self.segment_size = _block_columns(self.products.shape[2])
        self.segments = _segments(self.products, self.segment_size, self.scoring, with_statistics)
        if with_statistics:
            self._find_statistics()
        else:
            self.log_sum = _row_log_sums(self.segments.log_sums)

    def _find_statistics(self) -> None:
        groups, in_group, width = self.products.shape
        rows = groups * in_group
        self.log_sum, self.top_derivative, entropy, top, rest = (
            self.segments.log_sums.new_empty(rows, 1) for _ in range(5)
        )
        top_slot = torch.empty_like(top, dtype=torch.long)
        launch(
            row_statistics,
            rows,
            products=self.products,
            of_segments=self.segments.log_sums,
            entropies=self.segments.entropies,
            tops=self.segments.tops,
            log_sums=self.log_sum,
            row_entropies=entropy,
            row_tops=top,
            top_slots=top_slot,
            rests=rest,
            top_derivatives=self.top_derivative,
            n=in_group,
            width=width,
            **self.scoring._asdict(),
            SEGMENT=self.segment_size,
            THINS=self.is_thinned,
        )
        self.found = Statistics(entropy=entropy, top_logits=top, top_ids=top_slot, rest=rest)

    def statistics(self) -> Statistics:
        return self.found

    def leave_out_top(self) -> Tensor | None:
        """Finding the statistics has done that."""
        return None if self.scoring.softcap is None else self.top_derivative

    def weights(self, log_sum: Tensor, factors: Tensor | float) -> Tensor:
        groups, in_group, width = self.products.shape
        columns = _block_columns(width)
        rows = min(16, _LOGITS // columns)
        launch(
            to_weights,
            groups * blocks(in_group, rows) * blocks(width, columns),
            products=self.products,
            log_sums=log_sum,
            factors=factors.contiguous() if isinstance(factors, Tensor) else None,
            factor=1.0 if isinstance(factors, Tensor) else factors,
            **self.scoring._asdict(),
            n=in_group,
            width=width,
            ROWS=rows,
            COLUMNS=columns,
        )
        return self.products

    def keep(self, thinning: Thinning) -> Kept:
        rows = len(self.log_sum)
        k = thinning.gradient_samples
        points = located(
            self.segments.log_sums.flatten(0, 1)[:, None], thinning.offsets, k, are_logs=True
        )
        kept = Kept(
            slots=self.products.new_empty(rows, k, dtype=torch.long),
            weights=self.log_sum.new_empty(rows, k),
        )
        launch(
            keep_points,
            rows * blocks(k, _POINTS),
            products=self.products,
            of_segments=self.segments.log_sums,
            **points._asdict(),
            kept_slots=kept.slots,
            kept_weights=kept.weights,
            k=k,
            slots=self.slots,
            n=self.products.shape[1],
            width=self.products.shape[2],
            **self.scoring._asdict(),
            POINTS=_POINTS,
            SEGMENT=self.segment_size,
        )
        return kept


def row_log_sums(logits: Tensor) -> Tensor:
    """Each logit is the log-sum of a segment of one."""
    return _row_log_sums(logits[None])


def log_sums_of(products: Products) -> Tensor:
    """(rows, 1)."""
    scoring = _Scoring(
        offsets=products.columns.offsets,
        corrections=products.columns.corrections,
        scale=1 / products.scorer.temperature,
        softcap=products.scorer.softcap,
    )
    size = _block_columns(products.values.shape[1])
    segments = _segments(products.values[None], size, scoring, with_statistics=False)
    return _row_log_sums(segments.log_sums)


def _block_columns(width: int) -> int:
    """For each program. There are few choices, since each is compiled apart."""
    return next((size for size in (64, 256) if width <= size), 1024)


def _segments(values: Tensor, size: int, scoring: _Scoring, with_statistics: bool) -> _Segments:
    def empty() -> Tensor:
        return values.new_empty(
            *values.shape[:2], blocks(values.shape[2], size), dtype=torch.float32
        )

    found = _Segments(
        log_sums=empty(),
        entropies=empty() if with_statistics else None,
        tops=empty() if with_statistics else None,
    )
    count = found.log_sums.numel()
    launch(
        segment_log_sums,
        blocks(count, _LOGITS // size),
        products=values,
        out=found.log_sums,
        entropies=found.entropies,
        tops=found.tops,
        **scoring._asdict(),
        n=values.shape[1],
        width=values.shape[2],
        count=count,
        SEGMENTS=_LOGITS // size,
        SEGMENT=size,
        PARTS=4,
    )
    return found


def _row_log_sums(log_sums: Tensor) -> Tensor:
    """From those of the rows' segments to (rows, 1)."""
    while log_sums.shape[2] > 1:
        size = _block_columns(log_sums.shape[2])
        log_sums = _segments(log_sums, size, _Scoring(), with_statistics=False).log_sums
    return log_sums.view(-1, 1)
