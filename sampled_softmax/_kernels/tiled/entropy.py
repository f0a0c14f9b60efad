"""The entropy's gradient. Few losses need it, so it is made only when asked for.

    ∂H / ∂s_c = −p_c · (log p_c + H)

That is an expectation under the softmax, so a thinning's points can carry it.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.dtypes import sum_dtype, without_autocast
from ..._core.groups import slices
from ..._core.scorer import undo_unit
from ..records import LOWEST, Gradients, Needs, Problem, Statistics
from . import table
from .logits import score, score_by_row
from .passes import Entries, Passes
from .products import product
from .tiles import aligned, parts, tile_size

_ROWS_IN_TILE = 1024  # if the gradient is exact


def entropy_gradients(
    passes: Passes, problem: Problem, log_sum: Tensor, found: Statistics, grad: Tensor, needs: Needs
) -> Gradients:
    """Of ``found.entropy``, whose own gradient is ``grad``."""
    scorer = problem.scorer
    wide = sum_dtype(problem.dtype)
    is_fast_in_bfloat16 = problem.dtype == torch.bfloat16 and not grad.is_cpu
    hidden = scorer.unit(problem.batch.hidden.to(wide))
    if is_fast_in_bfloat16:
        hidden = hidden.to(problem.dtype)
    grad = grad.where(log_sum > LOWEST / 2, 0) / scorer.temperature
    with without_autocast(hidden):
        if found.points is None:
            gradients = _of_every_class(problem, hidden, log_sum, found, grad, needs)
        else:
            gradients = _of_points(passes, problem, hidden, log_sum, found, grad, needs)
    if scorer.normalize and gradients.hidden is not None:
        undo_unit(gradients.hidden, problem.batch.hidden)
    return gradients


def _of_every_class(
    problem: Problem, hidden: Tensor, log_sum: Tensor, found: Statistics, grad: Tensor, needs: Needs
) -> Gradients:
    """The table's are dense. A slice of the classes is summed over all rows, and then rounded."""
    scorer = problem.scorer
    classes = len(scorer.weight)
    grad_hidden = grad.new_zeros(hidden.shape) if needs.hidden else None
    grad_weight = torch.empty_like(scorer.weight) if needs.table else None
    grad_bias = grad.new_zeros(classes)
    step = aligned(tile_size(hidden) // _ROWS_IN_TILE)
    for some in slices(classes, step):
        ids = torch.arange(some.start, some.stop, device=hidden.device)[None]
        vectors, offsets = _gathered(problem, ids, hidden.dtype)
        of_vectors = grad.new_zeros(vectors.shape[1:])
        for rows in parts(hidden, len(hidden), step):
            logits, cap_derivatives = score(scorer, hidden[None, rows], vectors, offsets)
            log_probs = logits[0].sub_(log_sum[rows]).clamp_(min=LOWEST)
            grads = _exact(problem, rows, ids, log_probs, found).mul_(grad[rows])[None]
            if cap_derivatives is not None:
                grads.mul_(cap_derivatives)
            if grad_hidden is not None:
                grad_hidden[rows] += product(grads.to(hidden.dtype), vectors)[0]
            if grad_weight is not None:
                of_vectors += product(grads.to(hidden.dtype).mT, hidden[None, rows])[0]
                grad_bias[some] += grads[0].sum(0)
        if grad_weight is not None:
            if scorer.normalize:
                undo_unit(of_vectors, scorer.weight[some])
            grad_weight[some] = of_vectors
    return Gradients(grad_hidden, grad_weight, None if scorer.bias is None else grad_bias)


def _of_points(
    passes: Passes,
    problem: Problem,
    hidden: Tensor,
    log_sum: Tensor,
    found: Statistics,
    grad: Tensor,
    needs: Needs,
) -> Gradients:
    assert found.points is not None
    ids = torch.cat([found.points, found.top_ids], 1)
    grads = grad.new_empty(ids.shape)
    grad_hidden = grad.new_empty(hidden.shape) if needs.hidden else None
    for rows in parts(hidden, len(hidden), ids.shape[1] * hidden.shape[1]):
        vectors, offsets = _gathered(problem, ids[rows], hidden.dtype)
        logits, cap_derivatives = score_by_row(problem.scorer, hidden[rows], vectors, offsets)
        log_probs = logits.sub_(log_sum[rows]).clamp_(min=LOWEST)
        grads[rows] = _estimated(rows, log_probs, found) * grad[rows]
        if cap_derivatives is not None:
            grads[rows] *= cap_derivatives
        if grad_hidden is not None:
            grad_hidden[rows] = product(grads[rows, None].to(hidden.dtype), vectors)[:, 0]
    if not needs.table:
        return Gradients(hidden=grad_hidden)
    part = table.Part(ids, Entries(grads=grads, hidden=hidden))
    return table.of_kept(passes, problem, part, needs.sparse)._replace(hidden=grad_hidden)


def _gathered(problem: Problem, ids: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
    """These classes' vectors and offsets, as they are scored."""
    scorer = problem.scorer
    wide = sum_dtype(problem.dtype)
    vectors = scorer.unit(F.embedding(ids, scorer.weight).to(wide)).to(dtype)
    if scorer.bias is None:
        return vectors, None
    return vectors, scorer.bias[ids].to(wide) / scorer.temperature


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
