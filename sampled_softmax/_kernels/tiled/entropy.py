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
from .logits import score
from .products import product
from .tiles import aligned, parts, tile_size

_ROWS_IN_TILE = 1024  # if the gradient is exact


def entropy_gradients(
    problem: Problem, log_sum: Tensor, found: Statistics, grad: Tensor, needs: Needs
) -> Gradients:
    """Of ``found.entropy``, whose own gradient is ``grad``. The table's are dense."""
    scorer = problem.scorer
    wide = sum_dtype(problem.dtype)
    is_fast_in_bfloat16 = problem.dtype == torch.bfloat16 and not grad.is_cpu
    dtype = problem.dtype if is_fast_in_bfloat16 else wide
    hidden = scorer.unit(problem.batch.hidden.to(wide)).to(dtype)
    grad_hidden = grad.new_zeros(hidden.shape) if needs.hidden else None
    grad_weight = grad.new_zeros(scorer.weight.shape) if needs.table else None
    grad_bias = grad.new_zeros(len(scorer.weight))
    grad = grad.where(log_sum > LOWEST / 2, 0) / scorer.temperature

    with without_autocast(hidden):
        for rows, ids in _pieces(problem, found):
            # Either all rows are one group, or each row is a group with its own classes.
            inputs = hidden[None, rows] if found.points is None else hidden[rows, None]
            vectors = scorer.unit(F.embedding(ids, scorer.weight).to(wide)).to(dtype)
            offsets = None
            if scorer.bias is not None:
                offsets = scorer.bias[ids].to(wide) / scorer.temperature
            logits, cap_derivatives = score(scorer, inputs, vectors, offsets)
            log_probs = logits.flatten(0, 1).sub_(log_sum[rows]).clamp_(min=LOWEST)

            if found.points is None:
                grads = _exact(problem, rows, ids, log_probs, found)
            else:
                grads = _estimated(rows, log_probs, found)
            grads = grads.mul_(grad[rows]).view(logits.shape)
            if cap_derivatives is not None:
                grads.mul_(cap_derivatives)

            if grad_hidden is not None:
                grad_hidden[rows] += product(grads.to(dtype), vectors).flatten(0, 1)
            if grad_weight is not None:
                of_vectors = product(grads.to(dtype).mT, inputs).flatten(0, 1)
                grad_weight.index_add_(0, ids.flatten(), of_vectors)
                grad_bias.index_add_(0, ids.flatten(), grads.sum(1).flatten())

    if scorer.normalize and grad_hidden is not None:
        undo_unit(grad_hidden, problem.batch.hidden)
    if scorer.normalize and grad_weight is not None:
        undo_unit(grad_weight, scorer.weight)
    return Gradients(grad_hidden, grad_weight, None if scorer.bias is None else grad_bias)


def _pieces(problem: Problem, found: Statistics) -> Iterator[tuple[slice, Tensor]]:
    """Some rows, and their classes: (rows, k + 1) for a thinning, or else (1, some)."""
    hidden = problem.batch.hidden
    classes, width = problem.scorer.weight.shape
    if found.points is not None:
        ids = torch.cat([found.points, found.top_ids], 1)
        for rows in parts(hidden, len(hidden), ids.shape[1] * width):
            yield rows, ids[rows]
        return
    ids = torch.arange(classes, device=hidden.device)
    step = aligned(tile_size(hidden) // _ROWS_IN_TILE)
    for some in slices(classes, step):
        for rows in parts(hidden, len(hidden), step):
            yield rows, ids[None, some]


def _exact(
    problem: Problem, rows: slice, ids: Tensor, log_probs: Tensor, found: Statistics
) -> Tensor:
    """∂H / ∂s."""
    batch = problem.batch
    scorer = problem.scorer
    is_left_out = ids == batch.target[rows].where(batch.valid[rows], -1)
    if scorer.excluded is not None:
        is_left_out = is_left_out | scorer.excludes(ids)
    grads = -log_probs.exp() * (log_probs + found.entropy[rows])
    return grads.masked_fill_(is_left_out, 0)


def _estimated(rows: slice, log_probs: Tensor, found: Statistics) -> Tensor:
    """∂H / ∂s at the points, and then at the top."""
    of_points = log_probs[:, :-1]
    rest = found.rest[rows]
    point_share = rest / (1 + rest) / of_points.shape[1]
    grads = -(of_points + found.entropy[rows]).where(of_points > LOWEST / 2, 0) * point_share
    # The true ones sum to 0, which gives the top's. So what all class vectors have in common adds
    # no noise.
    return torch.cat([grads, -grads.sum(1, keepdim=True)], 1)
