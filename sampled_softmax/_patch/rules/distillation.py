"""``F.kl_div``, and a cross-entropy with soft targets, where both operands are deferred."""

import torch
from torch import Tensor

from ..calls import Call, attempt, only_if
from ..expression import Expression, Kind, of_rows
from . import terms
from .registry import reduction, view
from .values import exactly


@view("kl_div")
def _pointwise_kl_div(log_probs: Expression, call: Call) -> Expression:
    only_if(call.kwargs["reduction"] == "none")
    return _kl_terms(log_probs, call)


@reduction("kl_div")
def _kl_div(log_probs: Expression, call: Call) -> Tensor:
    shape = log_probs.shape()
    divisors = {"sum": 1, "batchmean": shape[0], "mean": torch.Size(shape).numel()}
    only_if(call.kwargs["reduction"] in divisors)
    pointwise = _kl_terms(log_probs, call)
    total = _row_sums(pointwise, call).sum() / divisors[call.kwargs["reduction"]]
    return total.to(pointwise.rows.device, pointwise.dtype)


def soft_cross_entropy(logits: Expression, target: Expression, call: Call) -> Tensor:
    options = call.kwargs
    only_if(options.get("weight") is None and not options.get("label_smoothing"))
    only_if(logits.num_classes() > 1 and options["ignore_index"] < 0)
    dtype = _dtype_of_result(logits, target, call)
    log_probs = logits._replace(kind=Kind.LOG_PROB)
    losses = -_row_sums(terms.product(target, log_probs), call)
    if options["reduction"] == "none":
        losses = losses.view(logits.rows.select(logits.class_dim, 0).shape)
    else:
        losses = losses.sum() if options["reduction"] == "sum" else losses.mean()
    return losses.to(logits.rows.device, dtype)


def _kl_terms(log_probs: Expression, call: Call) -> Expression:
    """q·(log q − the input)."""
    target = call.args[1]
    only_if(isinstance(target, Expression) and target.is_unscaled())
    only_if(target.kind is (Kind.LOG_PROB if call.kwargs["log_target"] else Kind.PROB))
    only_if(call.kwargs.get("size_average") is None and call.kwargs.get("reduce") is None)
    log_ratios = terms.total(target._replace(kind=Kind.LOG_PROB), log_probs, sign=-1.0)
    pointwise = terms.product(target._replace(kind=Kind.PROB), log_ratios)
    return pointwise._replace(dtype=_dtype_of_result(log_probs, target, call))


def _dtype_of_result(first: Expression, second: Expression, call: Call) -> torch.dtype:
    """The call also says whatever torch has to say about its options."""
    result = attempt(call.function, first.one_value(), second.one_value(), **call.kwargs)
    dtype: torch.dtype = result.dtype
    return dtype


def _row_sums(pointwise: Expression, call: Call) -> Tensor:
    with exactly(pointwise, call):
        return of_rows(pointwise.coefficient, pointwise.flat_rows()) * terms.row_sums(pointwise)
