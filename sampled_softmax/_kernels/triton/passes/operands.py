"""The rows of the table that a step needs, in one launch for the sample and one for the batch."""

import torch
import triton
import triton.language as tl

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
from ..launch import blocks, launch, row_blocks


def gather(p: Problem) -> Operands:
    scorer, (groups, n, m), (count, t) = p.scorer, p.sizes(), p.batch.target.shape
    hidden, d, drawn = p.batch.hidden, p.batch.hidden.shape[1], groups * m if p.sample else 0
    bias = None if scorer.bias is None else scorer.bias.contiguous()
    table = scorer.weight, *scorer.weight.stride(), bias, 1 / scorer.temperature
    options = {"NORMALIZE": scorer.normalize, **row_blocks(d)}

    def wide(*shape: int) -> torch.Tensor:
        return hidden.new_empty(shape, dtype=torch.float32)

    gathered = p.batch.target.new_empty(drawn + count * t)
    sample = ids = target_counts = None
    if p.sample is not None:
        ids, counts, target_counts, _ = (
            x if x is None else x.contiguous() for x in p.sample.shared
        )
        vectors = hidden.new_empty(groups, m, d, dtype=p.dtype)
        sample = Columns(vectors, wide(groups, m), wide(groups, m) if scorer.softcap else None)
        programs = blocks(drawn, options["ROWS"])
        launch(_sample, programs, *sample[:3], gathered, ids, counts, *table, drawn, **options)

    o = Operands(
        hidden=hidden.new_empty(count, d, dtype=p.dtype),
        sample=sample,
        gathered_ids=gathered,
        target_vectors=wide(count, t, d),
        target_logits=wide(count, t),
        cap_derivatives=wide(count, t) if scorer.softcap else None,
        hit_slots=None if p.hits is None else gathered.new_empty(count, t, dtype=torch.int32),
    )
    hits = None if p.hits is None else p.hits.contiguous()
    launch(
        _batch,
        blocks(count, options["ROWS"]),
        *(o.hidden, gathered[drawn:], *o[3:]),
        *(hidden, *hidden.stride(), p.batch.target.contiguous(), p.batch.valid.contiguous()),
        *(hits, target_counts, ids, *table, scorer.softcap),
        *(len(scorer.weight), count, n, m),
        EVERY_ROW=p.every_row,
        TARGETS=t,
        **options,
        debug=True,  # for its assertion
        sanitize_overflow=False,
    )
    return o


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
            h, w = h * unit, w * factor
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
