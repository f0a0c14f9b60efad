"""Exact values for each row, from one pass over all classes.

The kernels leave the target out of their sums. So a log-probability near 0 keeps its digits, and a
thinning spends no point on the target. With ρ the other classes' share, and H′ their entropy:

    log p_y = log(1 − ρ)            H = ρ·(H′ − log ρ) − p_y·log p_y
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.batch import Batch
from .._core.dtypes import matmul_dtype
from .._core.scorer import Scorer
from .._kernels import autograd
from .._kernels.records import LOWEST, LogSums, Problem, Statistics
from .._sampling.offsets import Draw
from .estimators import LINEAR_FROM


class LogProbs(NamedTuple):
    """Exact values of each row's softmax. All but ``argmax`` have gradients.

    Attributes:
        log_probs: of the target, or 0 where that is ignored.
        logsumexp: of the logits.
        entropy: in nats.
        argmax: the likeliest class, and the lowest id among equals.
    """

    log_probs: Tensor
    logsumexp: Tensor
    entropy: Tensor
    argmax: Tensor


class Top(NamedTuple):
    """Of each row's likeliest class, as the pass rounded them, and without gradients."""

    logit: Tensor
    log_prob: Tensor  # it keeps the digits that logit − logsumexp would lose


class Pass(NamedTuple):
    """What a pass has found for rows with one target or none. All values are formulas of that."""

    target: Tensor  # (N, 1), as in a `Batch`
    valid: Tensor
    sums: LogSums
    others: Statistics


def statistics(
    batch: Batch, scorer: Scorer, draw: Draw | None, sparse: bool = False
) -> tuple[LogProbs, Top]:
    """Of rows with one target or none, (N,) each. Without a ``draw`` the gradient is exact."""
    return values_of(pass_over(batch, scorer, draw, sparse))


def log_probs_of(found: Pass) -> Tensor:
    """Of the targets, (N,). It keeps a target's −inf."""
    log_sum, target_logit = found.sums
    log_prob = -F.softplus(log_sum - target_logit, threshold=LINEAR_FROM)
    return log_prob.where(found.valid, 0).squeeze(1)


def values_of(found: Pass) -> tuple[LogProbs, Top]:
    log_sum, target_logit = found.sums
    others = found.others
    # For the entropy, a target's −inf and a missing target are LOWEST.
    target_logit = target_logit.where(found.valid, LOWEST).clamp(min=LOWEST)
    log_rest = F.logsigmoid(log_sum - target_logit)
    log_p = F.logsigmoid(target_logit - log_sum)
    entropy = log_rest.exp() * (others.entropy - log_rest) - log_p.exp() * log_p
    is_top = found.valid & _is_ahead(target_logit.detach(), found.target, others)
    values = LogProbs(
        log_probs=log_probs_of(found),
        logsumexp=torch.logaddexp(log_sum, target_logit)[:, 0],
        entropy=entropy[:, 0],
        argmax=found.target.where(is_top, others.top_ids)[:, 0],
    )
    top = Top(
        logit=target_logit.detach().where(is_top, others.top_logits)[:, 0],
        log_prob=log_p.detach().where(is_top, log_rest.detach() - others.rest.log1p())[:, 0],
    )
    return values, top


def _is_ahead(logit: Tensor, ids: Tensor, others: Statistics) -> Tensor:
    """In the order of torch's ``argmax``: NaN is the largest, and the lower id wins a tie."""
    is_later = ids >= others.top_ids
    first = others.top_logits.where(is_later, logit)
    second = logit.where(is_later, others.top_logits)
    return torch.stack([first, second]).argmax(0) == is_later


def log_sum_without(
    ids: Tensor, hidden: Tensor, scorer: Scorer, draw: Draw | None, sparse: bool
) -> Tensor:
    """log Σ exp(logit) over all classes but each row's ``ids`` (N, j). The result is (N, 1)."""
    batch = Batch(hidden, ids[:, :1], torch.ones_like(ids[:, :1], dtype=torch.bool))
    return pass_over(batch, scorer, draw, sparse, exclude=ids).sums.log_sum


def pass_over(
    batch: Batch, scorer: Scorer, draw: Draw | None, sparse: bool, exclude: Tensor | None = None
) -> Pass:
    problem = Problem(
        batch=batch,
        scorer=scorer,
        dtype=matmul_dtype(batch.hidden, scorer.weight),
        hits=batch.target.where(batch.valid, -1),
        exclude=exclude,
        every_row=True,
        thinning=None if draw is None else draw.thinning(batch),
    )
    sums, others = autograd.statistics(problem, sparse and draw is not None)
    if draw is not None:
        draw.lasts_until_backward(sums.log_sum)
    return Pass(
        target=batch.target, valid=batch.valid, sums=sums, others=others._replace(points=None)
    )
