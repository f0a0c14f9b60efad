"""An expression's exact values at one class for each row. ``rows`` and ``ids`` are (M,)."""

import math

import torch
from torch import Tensor

from ..expression import Expression, Kind

KINDS_WITH_VALUES = Kind.LOGIT, Kind.LOG_PROB, Kind.PROB


def values_at(logits: Expression, rows: Tensor, ids: Tensor) -> Tensor:
    if logits.kind is Kind.LOGIT:
        return _unshifted_logits_at(logits, rows, ids) + logits.shift
    log_probs = log_probs_at(logits, rows, ids)
    return logits.coefficient * (log_probs.exp() if logits.kind is Kind.PROB else log_probs)


def log_probs_at(logits: Expression, rows: Tensor, ids: Tensor) -> Tensor:
    statistics = logits.source.statistics(logits.transform, rows, targets=ids)
    is_target = statistics.target == ids
    if is_target.all():
        return statistics.log_probs
    others = _unshifted_logits_at(logits, rows, ids) - statistics.logsumexp
    # That difference has the logits' rounding, which could make the top's probability 1. So the top
    # has the pass's value, with the difference's gradient.
    of_top = statistics.top_log_prob + (others - others.detach())
    others = of_top.where(statistics.argmax == ids, others)
    return statistics.log_probs.where(is_target, others)


def _unshifted_logits_at(logits: Expression, rows: Tensor, ids: Tensor) -> Tensor:
    values = logits.source.logits(logits.transform, rows, ids)
    masked = logits.transform.masked
    if masked is None:
        return values
    fill = logits.fill - logits.shift
    if logits.fill < torch.finfo(values.dtype).min:
        fill = -math.inf
    return values.masked_fill(masked.to(ids.device)[ids], fill)
