"""A problem in the order that the passes take it in."""

import math
from typing import Any

from torch import Tensor

from ..._core.batch import Batch
from ..._core.groups import in_groups, out_of_groups
from ..._core.sample import RowCandidates, Sample, with_slots
from ..records import Problem
from .tiles import width_of


def without_gathering(p: Problem, sparse: bool) -> Problem:
    """A sample of every class is the table itself, unless each row of it must be named."""
    names_all = sparse and p.thinning is None
    return p._replace(sample=None) if p.sample and p.sample.every_class and not names_all else p


def in_order(p: Problem) -> Problem:
    """The rows are padded to whole groups and permuted, and the sample has the tiles' width."""
    if p.sample is None:
        return p
    shared, rows, _ = sample = with_slots(p.sample, width_of(p))
    if _is_in_order(p):
        return p._replace(sample=sample)
    if rows is not None:
        fills = 0, math.inf, 1
        rows = RowCandidates._make(ordered(p, x, fill) for x, fill in zip(rows, fills, strict=True))
    counts = ordered(p, shared.target_expected_counts, 1)
    return p._replace(
        batch=Batch._make(ordered(p, each) for each in p.batch),
        sample=Sample(shared._replace(target_expected_counts=counts, order=None), rows),
        hits=ordered(p, p.hits),
        left_out=ordered(p, p.left_out),
        thinning=p.thinning and p.thinning._replace(offsets=ordered(p, p.thinning.offsets)),
    )


def ordered(p: Problem, rows: Tensor | None, fill: float = 0) -> Any:
    """From the problem's own rows to those of ``in_order(p)``."""
    if rows is None or _is_in_order(p):
        return rows
    return in_groups(rows, p.sizes()[0], p.order(), fill).flatten(0, 1)


def as_given(p: Problem, rows: Tensor) -> Tensor:
    """Undo ``ordered``."""
    return rows if _is_in_order(p) else out_of_groups(rows[None], len(p.batch.hidden), p.order())


def _is_in_order(p: Problem) -> bool:
    return p.order() is None and len(p.batch.hidden) % p.sizes()[0] == 0
