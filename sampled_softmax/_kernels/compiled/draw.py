"""The samplings."""

import numpy as np
import torch
from torch import Tensor

from ..._core.candidates import Candidates
from ..._core.memory import on_huge_pages
from ..backend import serving
from ..records import SAMPLINGS, RunningSums
from .library import call, takes
from .memory import fresh


@serving(lambda q, *_: takes(q, dtype=torch.float64))
def tabulate(q: Tensor, m: int, sampling: str) -> RunningSums:
    running_sums, expected = on_huge_pages(q.new_empty(2, *q.shape))
    strata = torch.arange(m, dtype=q.dtype, device=q.device)
    sums = RunningSums(sampling, strata=strata, running_sums=running_sums, expected=expected)
    call("tabulate", q=q, **_arguments(sums))
    return sums


@serving(lambda sums, *_: takes(sums.expected, dtype=torch.float64))
def draw(
    sums: RunningSums, uniform: Tensor, target: Tensor, order: Tensor | None
) -> Candidates | None:
    groups, points = uniform.shape
    room = points if sums.sampling == "bernoulli" else sums.strata.shape[0]
    drawn = Candidates(
        ids=fresh((groups, room), np.int64),
        expected_counts=fresh((groups, room), np.float64),
        target_expected_counts=fresh(target.shape, np.float64),
        order=order,
    )
    slots = call("draw", uniform=uniform, target=target, **drawn._asdict(), **_arguments(sums))
    if slots == 0:
        return None
    if slots == room:
        return drawn

    def packed(values: Tensor) -> Tensor:
        return values.view(-1)[: groups * slots].view(groups, slots)

    return drawn._replace(ids=packed(drawn.ids), expected_counts=packed(drawn.expected_counts))


def _arguments(sums: RunningSums) -> dict[str, object]:
    return {
        "running_sums": sums.running_sums,
        "expected": sums.expected,
        "samples": sums.strata.shape[0],
        "sampling": SAMPLINGS.index(sums.sampling),
    }
