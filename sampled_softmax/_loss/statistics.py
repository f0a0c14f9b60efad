"""Exact values for each row, from one pass over all classes.

The kernels leave the target out of their sums. So a log-probability near 0 keeps its digits, and a
thinning spends no point on the target. With q the share of the other classes, and H′ their entropy:

    log p_y = log(1 − q)            H = q·(H′ − log q) − p_y·log p_y
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.batch import Batch
from .._core.devices import finest_dtype
from .._core.dtypes import matmul_dtype
from .._core.sample import Candidates, Sample
from .._core.scorer import Scorer
from .._kernels import autograd
from .._kernels.records import LOWEST, Problem, Thinning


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


def statistics(
    batch: Batch, scorer: Scorer, thinning: Thinning | None, sparse: bool = False
) -> tuple[LogProbs, Tensor]:
    """Of rows with one target or none, (N,) each. Also the largest logit, without a gradient."""
    sample = None if thinning is None else _every_class(scorer)
    dtype, hits = matmul_dtype(batch.hidden, scorer.weight), batch.target.where(batch.valid, -1)
    problem = Problem(batch, scorer, dtype, sample, hits, every_row=True, thinning=thinning)
    log_sum, target_logit, others = autograd.statistics(problem, sparse and thinning is not None)

    log_prob = -F.softplus(log_sum - target_logit, threshold=40)
    target_logit = target_logit.where(batch.valid, LOWEST).clamp(min=LOWEST)
    log_q, log_p = F.logsigmoid(log_sum - target_logit), F.logsigmoid(target_logit - log_sum)
    entropy = log_q.exp() * (others.entropy - log_q) - log_p.exp() * log_p
    own, top = target_logit.detach(), others.top_logits
    is_first = torch.where(batch.target < others.top_ids, own >= top, own > top) & batch.valid
    values = (
        log_prob.where(batch.valid, 0),
        torch.logaddexp(log_sum, target_logit),
        entropy,
        batch.target.where(is_first, others.top_ids),
    )
    return LogProbs._make(each[:, 0] for each in values), torch.maximum(own, top)[:, 0]


def _every_class(scorer: Scorer) -> Sample:
    """A thinning is of a sample."""
    ids = torch.arange(len(scorer.weight), device=scorer.weight.device)[None]
    counts = torch.ones_like(ids, dtype=finest_dtype(ids))
    if scorer.excluded is not None:
        counts.index_fill_(1, scorer.excluded, math.inf)
    return Sample(Candidates(ids, counts), every_class=True)
