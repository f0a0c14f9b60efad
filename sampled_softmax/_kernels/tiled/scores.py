"""Logits in torch's operators."""

import torch
from torch import Tensor

from ..._core.dtypes import sum_dtype
from ..._core.groups import slots_of
from ..._core.scorer import Scorer


def score(
    scorer: Scorer, hidden: Tensor, vectors: Tensor, offsets: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """capped(hidden·vectors / temperature + offsets) in at least float32, and the cap's derivative.

    The three are (G, n, d), (G, m, d) and (G, m), and the results (G, n, m).
    """
    wide, scale = sum_dtype(hidden.dtype), 1 / scorer.temperature
    if offsets is None:
        logits = torch.bmm(hidden, vectors.mT).to(wide)
        logits = logits if scale == 1 else logits.mul_(scale)
    elif hidden.dtype == wide:
        logits = torch.baddbmm(offsets[:, None], hidden, vectors.mT, alpha=scale)
    else:  # the sum is also the cast
        logits = torch.add(offsets[:, None], torch.bmm(hidden, vectors.mT), alpha=scale)
    if scorer.softcap is None:
        return logits, None
    unit_capped = logits.div_(scorer.softcap).tanh_()
    return unit_capped * scorer.softcap, 1 - unit_capped.square()


def leave_out(
    values: Tensor, sought: Tensor, ids: Tensor | None, start: int, lowest: float
) -> None:
    """Adds ``lowest`` where a row's class is among its ``sought`` (G, n, S).

    ``values`` are (G, n, m), for the classes ``ids`` (G, m), or those from ``start`` on. A repeated
    id has its weight on its first slot.
    """
    if ids is None:
        found = sought - start
    else:
        found = slots_of(sought.flatten(1), ids.contiguous()).view(sought.shape)
    places = found.clamp(0, values.shape[2] - 1)
    values.scatter_add_(
        2, places, values.new_zeros(places.shape).masked_fill_(places == found, lowest)
    )


def score_by_row(
    scorer: Scorer, hidden: Tensor, vectors: Tensor, offsets: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """``score`` for j vectors of each row's own, (N, j, d)."""
    logits, derivatives = score(scorer, hidden[:, None], vectors, offsets)
    return logits[:, 0], None if derivatives is None else derivatives[:, 0]
