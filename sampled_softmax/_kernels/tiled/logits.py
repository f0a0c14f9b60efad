"""Logits in torch's operators."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.dtypes import sum_dtype
from ..._core.groups import slots_of
from ..._core.scorer import Scorer
from .products import product


class Scored(NamedTuple):
    logits: Tensor
    cap_derivatives: Tensor | None


def score(scorer: Scorer, hidden: Tensor, vectors: Tensor, offsets: Tensor | None) -> Scored:
    """capped(hidden·vectors / temperature + offsets), in at least float32.

    The three are (G, n, d), (G, m, d) and (G, m), and the results (G, n, m).
    """
    wide = sum_dtype(hidden.dtype)
    scale = 1 / scorer.temperature
    if offsets is None:
        logits = product(hidden, vectors.mT)
        if scale != 1:
            logits.mul_(scale)
    elif hidden.dtype == wide:
        logits = torch.baddbmm(offsets[:, None], hidden, vectors.mT, alpha=scale)
    else:  # the sum is also the cast
        logits = torch.add(offsets[:, None], torch.bmm(hidden, vectors.mT), alpha=scale)
    if scorer.softcap is None:
        return Scored(logits, cap_derivatives=None)
    tanh = logits.div_(scorer.softcap).tanh_()
    derivatives = torch.addcmul(tanh.new_ones(()), tanh, tanh, value=-1)  # 1 − tanh², in one pass
    return Scored(tanh.mul_(scorer.softcap), cap_derivatives=derivatives)


def score_by_row(scorer: Scorer, hidden: Tensor, vectors: Tensor, offsets: Tensor | None) -> Scored:
    """``score`` for j vectors of each row's own: (N, d), (N, j, d) and (N, j) give (N, j)."""
    logits, derivatives = score(scorer, hidden[:, None], vectors, offsets)
    return Scored(logits[:, 0], None if derivatives is None else derivatives[:, 0])


def leave_out(values: Tensor, lists: Tensor, ids: Tensor | None, start: int, lowest: float) -> None:
    """Adds ``lowest`` where a class is in its row's list, (G, n, S).

    ``values`` are (G, n, m), for the classes ``ids`` (G, m), or those from ``start`` on. A repeated
    id has its weight on its first slot.
    """
    if ids is None:
        slots = lists - start
    else:
        slots = slots_of(lists.flatten(1), ids.contiguous()).view(lists.shape)
    inside = slots.clamp(0, values.shape[2] - 1)
    additions = values.new_zeros(inside.shape).masked_fill_(inside == slots, lowest)
    values.scatter_add_(2, inside, additions)
