"""The operations as operators, for ``torch.compile``. Each reaches a back end when it is run.

An operator takes only tensors and numbers, so a problem crosses as its last arguments.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.candidates import Candidates
from .._core.dtypes import sum_dtype
from .._core.scorer import Scorer
from .._torch.operators import define_operator
from .._torch.private import constant_when_compiled
from . import dispatch, plain
from .records import Filter, Gradients, LogSumKernel, Needs, Problem, Ranking, Thinning

_PROBLEM = (
    "Tensor?[] tensors, float temperature, bool normalize, float? softcap, ScalarType dtype,"
    " bool takes_all, bool every_row, int? gradient_samples"
)
# What is saved depends on the back end, so its name keeps apart the graphs in the compiler's cache.
_NEEDS = "bool needs_hidden, bool needs_table, str back_end"
_FILTER = "Tensor? offered, Tensor? withheld"


def _as_arguments(problem: Problem) -> tuple[Any, ...]:
    batch = problem.batch
    scorer = problem.scorer
    thinning = problem.thinning
    tensors = [batch.hidden, batch.target, batch.valid, scorer.weight, scorer.bias, scorer.excluded]
    tensors += [problem.hits, problem.exclude, None if thinning is None else thinning.offsets]
    if problem.candidates is not None:
        tensors += list(problem.candidates)
    return (
        tensors,
        scorer.temperature,
        scorer.normalize,
        scorer.softcap,
        problem.dtype,
        problem.takes_all,
        problem.every_row,
        None if thinning is None else thinning.gradient_samples,
    )


def _as_problem(
    tensors: list[Any],
    temperature: float,
    normalize: bool,
    softcap: float | None,
    dtype: torch.dtype,
    takes_all: bool,
    every_row: bool,
    gradient_samples: int | None,
) -> Problem:
    hidden, target, valid, weight, bias, excluded, hits, exclude, offsets, *candidates = tensors
    scorer = Scorer(
        weight=weight,
        bias=bias,
        temperature=temperature,
        normalize=normalize,
        softcap=softcap,
        excluded=excluded,
    )
    return Problem(
        batch=Batch(hidden=hidden, target=target, valid=valid),
        scorer=scorer,
        dtype=dtype,
        candidates=Candidates._make(candidates) if candidates else None,
        takes_all=takes_all,
        hits=hits,
        exclude=exclude,
        every_row=every_row,
        thinning=None if gradient_samples is None else Thinning(gradient_samples, offsets),
    )


class _Saved(NamedTuple):
    problem: Problem
    back_end: str
    tensors: list[Tensor]  # what that back end's kernel saved


class LogSumOperator:
    """Stands for the kernel that will serve the call, and hands back whatever that has saved."""

    reads_table = True

    def __init__(self, needs: Needs) -> None:
        self.needs = needs

    def forward(self, problem: Problem) -> tuple[tuple[Tensor, ...], _Saved]:
        back_end = _back_end(str(problem.batch.hidden.device))
        log_sum, target_logits, *tensors = _FORWARD(
            self.needs.hidden, self.needs.table, back_end, *_as_arguments(problem)
        )
        # Under torch 2.10's compiler, the starred name is a tuple.
        return (log_sum, target_logits), _Saved(problem, back_end, list(tensors))

    def backward(self, saved: _Saved, grads: Sequence[Tensor]) -> Gradients:
        hidden, weight, bias = _BACKWARD(
            saved.tensors,
            list(grads),
            self.needs.hidden,
            self.needs.table,
            saved.back_end,
            *_as_arguments(saved.problem),
        )
        return Gradients(hidden=hidden if self.needs.hidden else None, weight=weight, bias=bias)


def top(problem: Problem, filter: Filter, k: int) -> Ranking:
    logits, ids, log_z = _TOP(k, filter.offered, filter.withheld, *_as_arguments(problem))
    return Ranking(logits=logits, ids=ids, log_z=log_z)


def rank(problem: Problem, filter: Filter) -> Tensor:
    return _RANK(filter.offered, filter.withheld, *_as_arguments(problem))[0]


@constant_when_compiled
def _back_end(device: str) -> str:
    return dispatch.kernel(device)


def _kernel(problem: Problem, needs_hidden: bool, needs_table: bool) -> LogSumKernel:
    needs = Needs(hidden=needs_hidden, table=needs_table, sparse=False)
    return dispatch.first_to_serve(plain.log_sums, problem.batch.hidden.device, problem, needs)


def _empty(problem: Problem, *shape: int) -> Tensor:
    return problem.batch.hidden.new_empty(shape, dtype=sum_dtype(problem.dtype))


def _forward(needs_hidden: bool, needs_table: bool, _: str, *arguments: Any) -> list[Tensor]:
    problem = _as_problem(*arguments)
    kernel = _kernel(problem, needs_hidden, needs_table)
    results, saved = kernel.forward(problem)
    return [*results, *(getattr(saved, name) for name in kernel.saved_layouts(problem))]


def _fake_forward(needs_hidden: bool, needs_table: bool, _: str, *arguments: Any) -> list[Tensor]:
    problem = _as_problem(*arguments)
    layouts = _kernel(problem, needs_hidden, needs_table).saved_layouts(problem)
    saved = [problem.batch.hidden.new_empty(x.shape, dtype=x.dtype) for x in layouts.values()]
    rows, targets = problem.batch.target.shape
    return [_empty(problem, rows, 1), _empty(problem, rows, targets), *saved]


def _backward(
    tensors: list[Tensor],
    grads: list[Tensor],
    needs_hidden: bool,
    needs_table: bool,
    _: str,
    *arguments: Any,
) -> list[Tensor]:
    """An empty tensor stands for no gradient."""
    problem = _as_problem(*arguments)
    kernel = _kernel(problem, needs_hidden, needs_table)
    named = dict(zip(kernel.saved_layouts(problem), tensors, strict=True))
    found = kernel.backward(kernel.as_saved(problem, named), grads)
    wide = sum_dtype(problem.dtype)
    return [_empty(problem, 0) if each is None else each.to(wide) for each in found]


def _fake_backward(
    tensors: list[Tensor],
    grads: list[Tensor],
    needs_hidden: bool,
    needs_table: bool,
    _: str,
    *arguments: Any,
) -> list[Tensor]:
    problem = _as_problem(*arguments)

    def gradient(leaf: Tensor | None, is_needed: bool) -> Tensor:
        if leaf is None or not is_needed:
            return _empty(problem, 0)
        return _empty(problem, *leaf.shape)

    return [
        gradient(problem.batch.hidden, needs_hidden),
        gradient(problem.scorer.weight, needs_table),
        gradient(problem.scorer.bias, needs_table),
    ]


def _top(k: int, offered: Any, withheld: Any, *arguments: Any) -> list[Tensor]:
    return list(dispatch.top(_as_problem(*arguments), Filter(offered, withheld), k))


def _fake_top(k: int, offered: Any, withheld: Any, *arguments: Any) -> list[Tensor]:
    problem = _as_problem(*arguments)
    rows = problem.batch.hidden.shape[0]
    logits = _empty(problem, rows, k)
    return [logits, logits.long(), _empty(problem, rows, 1)]


def _rank(offered: Any, withheld: Any, *arguments: Any) -> list[Tensor]:
    return [dispatch.rank(_as_problem(*arguments), Filter(offered, withheld))]


def _fake_rank(offered: Any, withheld: Any, *arguments: Any) -> list[Tensor]:
    return [_as_problem(*arguments).batch.target[:, 0].clone()]


_FORWARD = define_operator("forward", f"{_NEEDS}, {_PROBLEM}", _forward, _fake_forward)
_BACKWARD = define_operator(
    "backward", f"Tensor[] saved, Tensor[] grads, {_NEEDS}, {_PROBLEM}", _backward, _fake_backward
)
_TOP = define_operator("top", f"SymInt k, {_FILTER}, {_PROBLEM}", _top, _fake_top)
_RANK = define_operator("rank", f"{_FILTER}, {_PROBLEM}", _rank, _fake_rank)
