"""Checks for NaN and infinity, such as ``logits.isnan().any()``.

The sizes of the hidden states and of the weight can prove that every logit is finite. If they do
not, the real logits answer.
"""

import math

import torch
from torch import Tensor

from ..calls import Call, only_if
from ..expression import Expression, Kind
from .registry import reduction, view


@view("isnan")
def _is_nan(logits: Expression, call: Call) -> Expression:
    _check_finite(logits, call)
    return _constant(logits, Kind.FALSE)


@view("isinf", "isposinf", "isneginf")
def _is_infinite(logits: Expression, call: Call) -> Expression:
    only_if(logits.transform.masked is None)
    return _is_nan(logits, call)


@view("isfinite")
def _is_finite(logits: Expression, call: Call) -> Expression:
    return _is_infinite(logits, call)._replace(kind=Kind.TRUE)


@view("logical_not", "__invert__")
def _not(flags: Expression, call: Call) -> Expression:
    only_if(flags.kind in (Kind.TRUE, Kind.FALSE))
    return _constant(flags, Kind.FALSE if flags.kind is Kind.TRUE else Kind.TRUE)


@reduction("any", "all")
def _any_or_all(flags: Expression, call: Call) -> Tensor:
    """Over the classes, or over everything."""
    only_if(flags.kind in (Kind.TRUE, Kind.FALSE))
    value = flags.one_value().fill_(flags.kind is Kind.TRUE)
    result: Tensor = call.on(value.expand(flags.shape_with(1)))
    only_if(result.shape == call.on(value.expand(flags.shape_with(2))).shape)
    return result


def _check_finite(logits: Expression, call: Call) -> None:
    only_if(logits.kind is Kind.LOGIT and len(logits.source.hidden))
    source = logits.source
    source.weight.check(call.name())
    shift = logits.shift
    largest_shift = float(shift.detach().abs().amax()) if isinstance(shift, Tensor) else abs(shift)
    # The logits may have been in either dtype on their way.
    autocast = source.autocast
    dtypes = logits.dtype, autocast.dtype if autocast.enabled else source.hidden.dtype
    limit = min(torch.finfo(dtype).max for dtype in dtypes)
    only_if(source.largest_logit(logits.transform) + largest_shift < limit / 2)


def _constant(logits: Expression, kind: Kind) -> Expression:
    return logits._replace(rows=logits.rows.clone(), dtype=torch.bool, kind=kind, fill=-math.inf)
