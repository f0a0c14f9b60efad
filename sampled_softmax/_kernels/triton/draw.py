"""The stratified draw, with the counts of its candidates and of the targets."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.sample import Candidates
from ..backend import serving
from ..records import RunningSums
from .language import numbers_of, search
from .launch import blocks, launch, takes

_BLOCK = 256


@serving(
    lambda sums, *_: sums.sampling == "stratified" and takes(sums.expected, dtypes=(torch.float64,))
)
def draw(
    sums: RunningSums, uniform: Tensor, target: Tensor, order: Tensor | None
) -> Candidates | None:
    (clusters, classes), groups, m = sums.expected.shape, len(uniform), len(sums.strata)
    (count, t), n = target.shape, blocks(len(target), groups)
    ids = target.new_empty(groups, m)
    drawn = Candidates(ids, uniform.new_empty(groups, m), uniform.new_empty(count, t), order)
    given = sums.running_sums, sums.expected, uniform, target.contiguous()
    sizes = classes, groups // clusters, groups, m, count, n
    programs = blocks(groups * max(m, n * t), _BLOCK)
    launch(_draw, programs, *drawn, *given, *sizes, TARGETS=t, BLOCK=_BLOCK)
    return drawn


@triton.jit(do_not_specialize=["classes", "in_cluster", "groups", "m", "count", "n"])
def _draw(
    ids: tl.tensor,
    counts: tl.tensor,
    target_counts: tl.tensor,
    order: tl.tensor,
    running_sums: tl.tensor,
    expected: tl.tensor,
    uniform: tl.tensor,
    target: tl.tensor,
    classes: tl.tensor,
    in_cluster: tl.tensor,
    groups: tl.tensor,
    m: tl.tensor,
    count: tl.tensor,
    n: tl.tensor,
    TARGETS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Lane i serves the i-th slot, and the i-th target in the order of the groups."""
    i = numbers_of(tl.program_id(0), BLOCK)
    group = i // m
    live = group < groups
    first = group // in_cluster * classes
    point = tl.load(uniform + group, live, other=0.0) + (i % m).to(tl.float64)
    drawn = search(running_sums + first, classes, point, live)
    tl.store(ids + i, drawn, live)
    tl.store(counts + i, tl.load(expected + first + drawn, live, other=1.0), live)

    row = i // TARGETS
    group, live = row // tl.maximum(n, 1), row < groups * n
    if order is not None:
        row = tl.load(order + row, live, other=0)
    live &= row < count
    entry = row * TARGETS + i % TARGETS
    y = tl.load(target + entry, live, other=0)
    known = live & (y >= 0) & (y < classes)  # the loss refuses any other
    e = tl.load(expected + group // in_cluster * classes + y, known, other=1.0)
    tl.store(target_counts + entry, e, live)
