"""An expression's exact values at some classes of each row. ``rows`` are (M,), ``ids`` (M, j)."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._core.groups import is_repeat
from ..calls import Call
from ..expression import Expression, Kind, of_rows
from ..layer_call import computed_once

KINDS_WITH_VALUES = Kind.LOGIT, Kind.LOG_PROB, Kind.PROB


@contextlib.contextmanager
def exactly(logits: Expression, call: Call) -> Iterator[None]:
    """A rule asks the source for its values in here."""
    for source in logits.sources():
        source.weight.check(call.name())
    with computed_once():
        yield
    logits.source.note(f"exact {call.name()}")


def values_at(logits: Expression, rows: Tensor, ids: Tensor) -> Tensor:
    if logits.kind is Kind.LOGIT:
        return _unshifted_logits_at(logits, rows, ids) + of_rows(logits.shift, rows[:, None])
    if ids.shape[1] == 1:
        log_probs = log_probs_at(logits, rows, ids[:, 0])[:, None]
    else:
        log_probs = _log_probs_of_several(logits, rows, ids)
    values = log_probs.exp() if logits.kind is Kind.PROB else log_probs
    return of_rows(logits.coefficient, rows[:, None]) * values


def log_probs_at(logits: Expression, rows: Tensor, ids: Tensor) -> Tensor:
    """Of one class for each row, (M,)."""
    are_targets = logits.source.ask_for(logits.transform, rows, ids)
    statistics = logits.source.statistics(logits.transform, rows)
    if are_targets:
        return statistics.log_probs
    others = _unshifted_logits_at(logits, rows, ids[:, None])[:, 0] - statistics.logsumexp
    # That difference has the logits' rounding, which could make the top's probability 1. So the top
    # has the pass's value, with the difference's gradient.
    of_top = statistics.top_log_prob + (others - others.detach())
    others = of_top.where(statistics.argmax == ids, others)
    return statistics.log_probs.where(statistics.target == ids, others)


def _log_probs_of_several(logits: Expression, rows: Tensor, ids: Tensor) -> Tensor:
    """These classes' part of the gradient is exact, and only the others' is thinned. Against a
    teacher's top classes the two nearly cancel, and noise in these would not."""
    chosen = _unshifted_logits_at(logits, rows, ids)
    others = logits.source.log_sum_without(logits.transform, rows, ids)
    parts = torch.cat([chosen.masked_fill(is_repeat(ids), -math.inf), others], 1)
    top = parts.detach().amax(1, keepdim=True)
    return (chosen - top) - (parts - top).logsumexp(1, keepdim=True)


def _unshifted_logits_at(logits: Expression, rows: Tensor, ids: Tensor) -> Tensor:
    values = logits.source.logits(logits.transform, rows, ids)
    masked = logits.transform.masked
    if masked is None:
        return values
    fill = -math.inf
    if logits.fill >= torch.finfo(values.dtype).min:  # then the shift is one number
        fill = logits.fill - float(logits.shift)
    return values.masked_fill(masked.to(ids.device)[ids], fill)
