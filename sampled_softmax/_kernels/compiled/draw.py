"""The samplings, and the inverted index."""

import numpy as np
import torch
from torch import Tensor

from ..._core.batch import Batch
from ..._core.memory import on_huge_pages
from ..._core.sample import Candidates, RowCandidates, Sample
from ..backend import serving
from ..records import SAMPLINGS, Codebooks, Index, RunningSums
from .library import call, takes, takes_as_they_lie
from .memory import fresh


def _fields(sums: RunningSums) -> dict[str, object]:
    sampling = {"samples": sums.strata.shape[0], "sampling": SAMPLINGS.index(sums.sampling)}
    return {"running_sums": sums.running_sums, "expected": sums.expected, **sampling}


@serving(lambda q, *_: takes(q, dtype=torch.float64))
def tabulate(q: Tensor, m: int, sampling: str) -> RunningSums:
    strata = torch.arange(m, dtype=q.dtype, device=q.device)
    sums = RunningSums(sampling, strata, *on_huge_pages(q.new_empty(2, *q.shape)))
    call("tabulate", q=q, **_fields(sums))
    return sums


@serving(lambda sums, *_: takes(sums.expected, dtype=torch.float64))
def draw(
    sums: RunningSums, uniform: Tensor, target: Tensor, order: Tensor | None
) -> Candidates | None:
    groups, points = uniform.shape
    room = points if sums.sampling == "bernoulli" else sums.strata.shape[0]
    ids, counts = fresh((groups, room), np.int64), fresh((groups, room), np.float64)
    out = Candidates(ids, counts, fresh(target.shape, np.float64), order)
    slots = call("draw", uniform=uniform, target=target, **out._asdict(), **_fields(sums))
    if slots in (0, room):
        return out if slots else None
    ids, counts = (each.view(-1)[: groups * slots].view(groups, slots) for each in (ids, counts))
    return out._replace(ids=ids, expected_counts=counts)


@serving(lambda vectors, _, books: takes_as_they_lie(vectors, *books))
def assign_cells(vectors: Tensor, weights: Tensor, books: Codebooks) -> tuple[Tensor, Tensor]:
    cells, products = fresh((len(vectors),), np.int64), fresh((len(vectors),), np.float32)
    out = {"cells": cells, "mean_products": products}
    call("assign_cells", vectors=vectors, weights=weights, **books._asdict(), **out)
    return cells, products


@serving(lambda index, *_: takes(index.centres))
def draw_rows(
    index: Index, batch: Batch, shared: Candidates, expected: Tensor, uniform: Tensor, r: int
) -> Sample:
    count, target_counts = len(batch.target), fresh(batch.target.shape, np.float64)
    rows = RowCandidates(
        row_ids=fresh((count, r), np.int64),
        row_expected_counts=fresh((count, r), np.float64),
        count_ratios=fresh((count, shared.ids.shape[1]), np.float32),
    )
    call(
        "draw_rows",
        **index._asdict(),
        **batch._replace(hidden=batch.hidden.float())._asdict(),
        **rows._asdict(),
        ids=shared.ids,
        order=shared.order,
        target_expected_counts=target_counts,
        expected=expected,
        uniform=uniform,
    )
    return Sample(shared._replace(target_expected_counts=target_counts), rows)
