"""The stratified draw, with the counts of its candidates and of the targets."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.candidates import Candidates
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
    clusters, classes = sums.expected.shape
    groups = len(uniform)
    slots = len(sums.strata)
    rows, targets = target.shape
    in_group = blocks(rows, groups)
    drawn = Candidates(
        ids=target.new_empty(groups, slots),
        expected_counts=uniform.new_empty(groups, slots),
        target_expected_counts=uniform.new_empty(rows, targets),
        order=order,
    )
    launch(
        _draw,
        blocks(groups * max(slots, in_group * targets), _BLOCK),
        ids=drawn.ids,
        counts=drawn.expected_counts,
        target_counts=drawn.target_expected_counts,
        order=order,
        running_sums=sums.running_sums,
        expected=sums.expected,
        uniform=uniform,
        target=target.contiguous(),
        classes=classes,
        in_cluster=groups // clusters,
        groups=groups,
        m=slots,
        count=rows,
        n=in_group,
        TARGETS=targets,
        BLOCK=_BLOCK,
    )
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
    group = row // tl.maximum(n, 1)
    live = row < groups * n
    if order is not None:
        row = tl.load(order + row, live, other=0)
    live &= row < count
    entry = row * TARGETS + i % TARGETS
    y = tl.load(target + entry, live, other=0)
    known = live & (y >= 0) & (y < classes)  # the loss refuses any other
    e = tl.load(expected + group // in_cluster * classes + y, known, other=1.0)
    tl.store(target_counts + entry, e, live)
