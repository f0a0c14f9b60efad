"""The kernels as operators, which ``torch.compile`` calls without tracing them.

An operator's outputs need shapes that follow from its inputs'. Where there is nothing to return,
it returns an empty tensor.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._dtypes import sum_dtype
from . import compiled, plain
from .choice import for_problem
from .problem import TENSORS, Filter, Problem, Terms

_PROBLEM = (
    "Tensor?[] tensors, float temperature, bool normalize, float? softcap, ScalarType dtype,"
    " bool every_row"
)
_OPTIONS = len(Problem._fields) - TENSORS


def _operator(name: str, schema: str, shapes: Any) -> Callable[[Any], Callable[..., Any]]:
    """Registers a function of a ``Problem`` and further arguments, and returns its caller."""

    def taking_fields(function: Any) -> Any:
        def call(tensors: list[Any], *rest: Any) -> Any:
            return function(Problem._make([*tensors, *rest[:_OPTIONS]]), *rest[_OPTIONS:])

        return call

    def register(function: Any) -> Any:
        operator = torch.library.custom_op(
            f"sampled_softmax::{name}",
            taking_fields(function),
            mutates_args=(),
            schema=f"({_PROBLEM}, {schema}) -> Tensor[]",
        )
        operator.register_fake(taking_fields(shapes))
        return lambda p, *rest: operator(list(p[:TENSORS]), *p[TENSORS:], *rest)

    return register


def _empty(p: Problem, *shapes: tuple[int, ...]) -> list[Tensor]:
    return [p.hidden.new_empty(shape, dtype=sum_dtype(p.dtype)) for shape in shapes]


def _forward_shapes(p: Problem, slopes: bool, keep: bool) -> list[Tensor]:
    (count, targets), d = p.target.shape, p.hidden.shape[1]
    kept = (compiled if p.hidden.is_cpu else plain).kept_size(p)  # the former is never smaller
    both = [(count, d), (count, targets, d)] if slopes else [(0,), (0,)]
    return _empty(p, (count, 1), (count, targets), *both, p.factors or (0,), (kept if keep else 0,))


@_operator("forward", "bool slopes, bool keep", _forward_shapes)
def _forward(p: Problem, slopes: bool, keep: bool) -> list[Tensor]:
    results = []
    terms = for_problem(p).forward(p, slopes, keep)
    for term, blank in zip(terms[:6], _forward_shapes(p, slopes, keep), strict=True):
        if term is not None and term.shape != blank.shape:
            term = F.pad(term, (0, len(blank) - len(term)))
        results.append(blank if term is None else _standalone(term))
    return results


def _backward_shapes(p: Problem, *_: Any) -> list[Tensor]:
    return _empty(p, p.weight.shape, p.weight.shape[:1])


@_operator(
    "backward",
    "Tensor log_rest, Tensor? factors, Tensor? kept, Tensor grad_rest, Tensor grad_logits",
    _backward_shapes,
)
def _backward(
    p: Problem, log_rest: Tensor, factors: Tensor | None, kept: Tensor | None, *grads: Tensor
) -> list[Tensor]:
    terms = Terms(log_rest, grads[1], None, None, factors, kept)
    return list(for_problem(p).backward(p, terms, grads[0], grads[1], False))


def _top_shapes(p: Problem, offered: Tensor | None, exclude: Tensor | None, k: int) -> list[Tensor]:
    best, log_z = _empty(p, (p.hidden.shape[0], k), (p.hidden.shape[0], 1))
    return [best, best.long(), log_z]


@_operator("top", "Tensor? offered, Tensor? exclude, SymInt k", _top_shapes)
def _top(p: Problem, offered: Tensor | None, exclude: Tensor | None, k: int) -> list[Tensor]:
    return list(for_problem(p).top(p, Filter(offered, exclude), k))


@_operator("rank", "Tensor? offered, Tensor? exclude", lambda p, *_: [p.target[:, 0].clone()])
def _rank(p: Problem, offered: Tensor | None, exclude: Tensor | None) -> list[Tensor]:
    return [for_problem(p).rank(p, Filter(offered, exclude))]


def _standalone(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_contiguous() and not tensor.storage_offset() else tensor.clone()


def forward(p: Problem, slopes: bool, keep: bool) -> Terms:
    log_rest, logits, rest_slopes, logit_slopes, factors, kept = _forward(p, slopes, keep)
    if not slopes:
        rest_slopes = logit_slopes = None
    return Terms(
        log_rest,
        logits,
        rest_slopes,
        logit_slopes,
        factors if p.factors else None,
        kept if keep else None,
    )


def backward(
    p: Problem, terms: Terms, grad_rest: Tensor, grad_logits: Tensor, sparse: bool
) -> tuple[Tensor, Tensor]:
    weight, bias = _backward(p, terms.log_rest, terms.factors, terms.kept, grad_rest, grad_logits)
    return weight, bias


def top(p: Problem, filter: Filter, k: int) -> Any:
    return _top(p, *filter, k)


def rank(p: Problem, filter: Filter) -> Any:
    return _rank(p, *filter)[0]
