"""The rows of the table that a step needs, in one launch for the sample and one for the batch."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...records import Problem
from ...tiled.passes import Columns, Operands
from ..language import (
    LOWEST,
    at_least,
    capped,
    load_rows,
    numbers_of,
    search,
    store_rows,
    unit_factors,
)
from ..launch import blocks, contiguous, launch, row_blocks


def gather(problem: Problem) -> Operands:
    batch = problem.batch
    scorer = problem.scorer
    candidates = problem.candidates
    groups, in_group, slots = problem.sizes()
    rows, targets = batch.target.shape
    width = batch.hidden.shape[1]
    drawn = 0 if candidates is None else groups * slots
    gathered_ids = batch.target.new_empty(drawn + rows * targets)

    hit_slots = None
    if problem.hits is not None:
        hit_slots = gathered_ids.new_empty(rows, targets, dtype=torch.int32)
    operands = Operands(
        hidden=batch.hidden.new_empty(rows, width, dtype=problem.dtype),
        columns=_columns(problem, gathered_ids),
        gathered_ids=gathered_ids,
        target_vectors=_wide(problem, rows, targets, width),
        target_logits=_wide(problem, rows, targets),
        cap_derivatives=_wide(problem, rows, targets) if scorer.softcap else None,
        hit_slots=hit_slots,
    )
    table = _table_arguments(problem)
    launch(
        _batch,
        blocks(rows, table["ROWS"]),
        scored=operands.hidden,
        gathered_ids=gathered_ids[drawn:],
        target_vectors=operands.target_vectors,
        target_logits=operands.target_logits,
        cap_derivatives=operands.cap_derivatives,
        hit_slots=hit_slots,
        hidden=batch.hidden,
        hidden_stride=batch.hidden.stride(0),
        feature_stride=batch.hidden.stride(1),
        target=batch.target.contiguous(),
        valid=batch.valid.contiguous(),
        hits=contiguous(problem.hits),
        target_counts=None if candidates is None else contiguous(candidates.target_expected_counts),
        ids=None if candidates is None else candidates.ids.contiguous(),
        softcap=scorer.softcap,
        classes=len(scorer.weight),
        count=rows,
        n=in_group,
        m=slots,
        EVERY_ROW=problem.every_row,
        TARGETS=targets,
        **table,
        debug=True,  # for its assertion
        sanitize_overflow=False,
    )
    return operands


def _columns(problem: Problem, gathered_ids: Tensor) -> Columns | None:
    """It also writes the candidates' part of ``gathered_ids``."""
    if problem.candidates is None:
        return None
    groups, _, slots = problem.sizes()
    hidden = problem.batch.hidden
    columns = Columns(
        vectors=hidden.new_empty(groups, slots, hidden.shape[1], dtype=problem.dtype),
        offsets=_wide(problem, groups, slots),
        corrections=_wide(problem, groups, slots) if problem.scorer.softcap else None,
    )
    table = _table_arguments(problem)
    launch(
        _sample,
        blocks(groups * slots, table["ROWS"]),
        vectors=columns.vectors,
        offsets=columns.offsets,
        corrections=columns.corrections,
        gathered_ids=gathered_ids,
        ids=problem.candidates.ids.contiguous(),
        counts=problem.candidates.expected_counts.contiguous(),
        count=groups * slots,
        **table,
    )
    return columns


def _table_arguments(problem: Problem) -> dict[str, Any]:
    scorer = problem.scorer
    return {
        "weight": scorer.weight,
        "row_stride": scorer.weight.stride(0),
        "column_stride": scorer.weight.stride(1),
        "bias": contiguous(scorer.bias),
        "scale": 1 / scorer.temperature,
        "NORMALIZE": scorer.normalize,
        **row_blocks(scorer.weight.shape[1]),
    }


def _wide(problem: Problem, *shape: int) -> Tensor:
    return problem.batch.hidden.new_empty(shape, dtype=torch.float32)


@triton.jit(do_not_specialize=["count"])
def _sample(
    vectors: tl.tensor,
    offsets: tl.tensor,
    corrections: tl.tensor,
    gathered_ids: tl.tensor,
    ids: tl.tensor,
    counts: tl.tensor,
    weight: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    bias: tl.tensor,
    scale: tl.tensor,
    count: tl.tensor,
    NORMALIZE: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    slot = numbers_of(tl.program_id(0), ROWS)
    live = slot < count
    c = tl.load(ids + slot, live, other=0)
    tl.store(gathered_ids + slot, c, live)
    factor = unit_factors(weight, c, live, row_stride, column_stride, NORMALIZE, WIDTH, BLOCK)
    for start in range(0, WIDTH, BLOCK):
        w = load_rows(weight, c, live, start, row_stride, column_stride, WIDTH, BLOCK)
        store_rows(vectors, slot, live, start, w * factor, WIDTH, BLOCK)

    offset = tl.zeros([ROWS], tl.float32)
    if bias is not None:
        offset = tl.load(bias + c, live, other=0.0).to(tl.float32) * scale
    correction = -tl.log(tl.load(counts + slot, live, other=1.0)).to(tl.float32)
    if corrections is None:
        offset += correction
    else:
        tl.store(corrections + slot, at_least(correction, LOWEST), live)
    tl.store(offsets + slot, at_least(offset, LOWEST), live)


@triton.jit(do_not_specialize=["classes", "count", "n", "m"])
def _batch(
    scored: tl.tensor,
    gathered_ids: tl.tensor,
    target_vectors: tl.tensor,
    target_logits: tl.tensor,
    cap_derivatives: tl.tensor,
    hit_slots: tl.tensor,
    hidden: tl.tensor,
    hidden_stride: tl.tensor,
    feature_stride: tl.tensor,
    target: tl.tensor,
    valid: tl.tensor,
    hits: tl.tensor,
    target_counts: tl.tensor,
    ids: tl.tensor,
    weight: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    bias: tl.tensor,
    scale: tl.tensor,
    softcap: tl.tensor,
    classes: tl.tensor,
    count: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    EVERY_ROW: tl.constexpr,
    TARGETS: tl.constexpr,
    NORMALIZE: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = numbers_of(tl.program_id(0), ROWS)
    live = row < count
    real = live & EVERY_ROW
    for t in range(TARGETS):
        real |= tl.load(valid + row * TARGETS + t, live, other=0) != 0
    unit = unit_factors(hidden, row, real, hidden_stride, feature_stride, NORMALIZE, WIDTH, BLOCK)

    for t in range(TARGETS):
        entry = row * TARGETS + t
        y = tl.load(target + entry, live, other=0)
        inside = (y >= 0) & (y < classes)
        tl.device_assert(inside, "target holds an id outside [0, num_classes)")
        spare = entry % m
        if ids is not None:
            spare = tl.load(ids + row // n * m + spare, live, other=0)
        y = tl.where(inside & (tl.load(valid + entry, live, other=0) != 0), y, spare)
        tl.store(gathered_ids + entry, y, live)

        factor = unit_factors(weight, y, live, row_stride, column_stride, NORMALIZE, WIDTH, BLOCK)
        logit = tl.zeros([ROWS], tl.float32)
        for start in range(0, WIDTH, BLOCK):
            h = load_rows(hidden, row, real, start, hidden_stride, feature_stride, WIDTH, BLOCK)
            w = load_rows(weight, y, live, start, row_stride, column_stride, WIDTH, BLOCK)
            h = h * unit
            w = w * factor
            store_rows(scored, row, live & (t == 0), start, h, WIDTH, BLOCK)
            store_rows(target_vectors, entry, live, start, w, WIDTH, BLOCK)
            logit += tl.sum(h * w, 1)
        if bias is not None:
            logit += tl.load(bias + y, live, other=0.0).to(tl.float32)
        logit *= scale
        if softcap is not None:
            logit, derivative = capped(logit, softcap)
            tl.store(cap_derivatives + entry, derivative, live)
        if target_counts is not None:
            logit -= tl.log(tl.load(target_counts + entry, live, other=1.0)).to(tl.float32)
        tl.store(target_logits + entry, logit, live)

        if hits is not None:
            slot = tl.load(hits + entry, live, other=-1)
            if ids is not None:
                sample = ids + row // n * m
                found = search(sample, m, slot - 1, live)
                slot = tl.where(tl.load(sample + found, live, other=-1) == slot, found, -1)
            tl.store(hit_slots + entry, slot, live)
