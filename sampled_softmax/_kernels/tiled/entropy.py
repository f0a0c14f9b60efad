"""The entropy's gradient. Few losses need it, so it is made only when asked for.

    ∂H / ∂s_c = −p_c · (log p_c + H)

That is an expectation under the softmax, so a thinning's points can carry it.
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.dtypes import sum_dtype, without_autocast
from ..._core.groups import slices
from ..._core.scorer import undo_unit
from ..records import LOWEST, Gradients, Needs, Problem, Statistics
from .products import product
from .scores import score
from .tiles import aligned, parts, tile_size


def entropy_gradients(
    p: Problem, log_sum: Tensor, found: Statistics, grad: Tensor, needs: Needs
) -> Gradients:
    """Of ``found.entropy``, whose own gradient is ``grad``. The table's are dense."""
    scorer, wide = p.scorer, sum_dtype(p.dtype)
    dtype = p.dtype if p.dtype == torch.bfloat16 and not grad.is_cpu else wide
    hidden = scorer.unit(p.batch.hidden.to(wide)).to(dtype)
    of_hidden = grad.new_zeros(hidden.shape) if needs.input else None
    of_weight = grad.new_zeros(scorer.weight.shape) if needs.table else None
    of_bias = grad.new_zeros(len(scorer.weight))
    grad = grad.where(log_sum > LOWEST / 2, 0) / scorer.temperature

    with without_autocast(hidden):
        for rows, ids in _pieces(p, found):
            h = hidden[None, rows] if found.points is None else hidden[rows, None]
            w = scorer.unit(F.embedding(ids, scorer.weight).to(wide)).to(dtype)
            offsets = (
                None if scorer.bias is None else scorer.bias[ids].to(wide) / scorer.temperature
            )
            logits, derivatives = score(scorer, h, w, offsets)
            log_probs = logits.flatten(0, 1).sub_(log_sum[rows]).clamp_(min=LOWEST)
            g = _at_logits(p, rows, ids, log_probs, found).mul_(grad[rows]).view(logits.shape)
            g = g if derivatives is None else g.mul_(derivatives)
            if of_hidden is not None:
                of_hidden[rows] += product(g.to(dtype), w).flatten(0, 1)
            if of_weight is not None:
                of_weight.index_add_(0, ids.flatten(), product(g.to(dtype).mT, h).flatten(0, 1))
                of_bias.index_add_(0, ids.flatten(), g.sum(1).flatten())
    for each, vectors in ((of_hidden, p.batch.hidden), (of_weight, scorer.weight)):
        if each is not None and scorer.normalize:
            undo_unit(each, vectors)
    return Gradients(of_hidden, of_weight, None if scorer.bias is None else of_bias)


def _pieces(p: Problem, found: Statistics) -> Iterator[tuple[slice, Tensor]]:
    """Some rows, and their classes: (rows, k + 1) for a thinning, or else (1, some)."""
    hidden, (classes, d) = p.batch.hidden, p.scorer.weight.shape
    if found.points is not None:
        ids = torch.cat([found.points, found.top_ids], 1)
        yield from ((rows, ids[rows]) for rows in parts(hidden, len(hidden), ids.shape[1] * d))
        return
    ids, step = torch.arange(classes, device=hidden.device), aligned(tile_size(hidden) >> 10)
    for some in slices(classes, step):
        yield from ((rows, ids[None, some]) for rows in parts(hidden, len(hidden), step))


def _at_logits(
    p: Problem, rows: slice, ids: Tensor, log_probs: Tensor, found: Statistics
) -> Tensor:
    """∂H / ∂s, or its estimate."""
    grads = -(log_probs + found.entropy[rows])
    if found.points is None:
        is_out = ids == p.batch.target[rows].where(p.batch.valid[rows], -1)
        is_out = is_out if p.scorer.excluded is None else is_out | p.scorer.excludes(ids)
        return grads.mul_(log_probs.exp()).masked_fill_(is_out, 0)
    # The true ones sum to 0, which gives the top's. So what all class vectors have in common adds
    # no noise.
    point_share = found.rest[rows] / (1 + found.rest[rows]) / found.points.shape[1]
    grads = grads[:, :-1].where(log_probs[:, :-1] > LOWEST / 2, 0) * point_share
    return torch.cat([grads, -grads.sum(1, True)], 1)
