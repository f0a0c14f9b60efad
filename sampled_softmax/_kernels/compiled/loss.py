"""The loss kernels: for each row's log-sum, for its statistics too, and for a reduced loss."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, from_numpy

from ..._core.candidates import Candidates
from ..._core.scorer import undo_unit, unit
from ..._torch.private import graph_is_retained
from ..backend import serving
from ..records import (
    Gradients,
    Layout,
    LogSumKernel,
    LossKernel,
    Needs,
    Problem,
    Reduction,
    Statistics,
)
from .library import call
from .memory import fresh, recycled
from .problem import arguments, serves
from .rows import as_gradient

MOST_SAVED = 1 << 24  # exponentials. Beyond that, the backward pass computes them again
_PADDING = 32  # rows and slots are padded to multiples of at most this
_CHUNK = 96  # slots that share a saved shift, as in source/problem.h


@serving(serves)
def log_sums(problem: Problem, needs: Needs) -> LogSumKernel:
    return _LogSums(problem, needs)


@serving(serves)
def statistics(problem: Problem, needs: Needs) -> LossKernel:
    return _Statistics(problem, needs)


@serving(serves)
def reduced_loss(problem: Problem, needs: Needs, reduction: Reduction) -> LossKernel | None:
    """It always makes the table's gradient, and only for a sample."""
    if problem.candidates is None or not problem.scorer.weight.requires_grad:
        return None
    return _ReducedLoss(problem, needs, reduction)


class Saved(NamedTuple):
    problem: Problem
    log_sum: Tensor  # (N, 1)
    log_sum_gradient: Tensor | None = None  # (N, d), in the hidden states
    target_gradients: Tensor | None = None  # (N, T, d), likewise
    cap_derivatives: Tensor | None = None  # (N, T), at the targets
    kept_ids: Tensor | None = None  # (N, k), of a thinning
    kept_weights: Tensor | None = None  # (N, k)
    exponentials: Tensor | None = None  # of all logits, if they are few enough


class _LogSums:
    """The forward pass also makes the results' gradients with respect to the hidden states."""

    def __init__(self, problem: Problem, needs: Needs) -> None:
        self.needs = needs
        groups, in_group, slots = problem.sizes()
        is_thinned = problem.thinning is not None
        are_few = groups * (in_group + _PADDING) * slots <= MOST_SAVED
        self.saves_exponentials = needs.table and are_few and not is_thinned
        self.reads_table = problem.scorer.normalize or not (self.saves_exponentials or is_thinned)

    def saved_layouts(self, problem: Problem) -> dict[str, Layout]:
        rows, targets = problem.batch.target.shape
        width = problem.batch.hidden.shape[1]
        layouts = {"log_sum": Layout((rows, 1), torch.float32)}
        if self.needs.hidden:
            layouts["log_sum_gradient"] = Layout((rows, width), torch.float32)
            layouts["target_gradients"] = Layout((rows, targets, width), torch.float32)
        if problem.scorer.softcap is not None:
            layouts["cap_derivatives"] = Layout((rows, targets), torch.float32)
        if problem.thinning is not None:
            layouts["kept_ids"] = Layout((rows, problem.thinning.gradient_samples), torch.long)
            layouts["kept_weights"] = layouts["kept_ids"]._replace(dtype=torch.float32)
        if self.saves_exponentials:
            groups, in_group, slots = problem.sizes()
            padded_rows = groups * ((in_group + _PADDING - 1) // _PADDING * _PADDING)
            in_row = slots + slots // _CHUNK + _PADDING
            layouts["exponentials"] = Layout((padded_rows * in_row,), torch.float32)
        return layouts

    def as_saved(self, problem: Problem, tensors: dict[str, Tensor]) -> Saved:
        return Saved(problem=problem, **tensors)

    def forward(self, problem: Problem) -> tuple[tuple[Any, ...], Saved]:
        return self._call("forward", problem)

    def _call(self, name: str, problem: Problem, **others: Any) -> tuple[tuple[Any, ...], Saved]:
        tensors = {}
        for field, layout in self.saved_layouts(problem).items():
            if layout.dtype is torch.long:
                tensors[field] = fresh(layout.shape, np.int64)
            else:
                tensors[field] = from_numpy(recycled(problem.scorer.weight, field, *layout.shape))
        target_logits = fresh(problem.batch.target.shape, np.float32)
        given = arguments(_with_unit_rows(problem))
        call(name, **given, **tensors, target_logits=target_logits, **others)
        saved = self.as_saved(problem, tensors)
        return (saved.log_sum, target_logits), saved

    def backward(self, saved: Saved, grads: Sequence[Tensor]) -> Gradients:
        found = Gradients()
        if self.needs.table:
            found = self._table_gradients(saved, grads[0], grads[1])
        if self.needs.hidden:
            found = found._replace(hidden=_hidden_gradient(saved, grads[0], grads[1]))
        return found

    def _table_gradients(
        self, saved: Saved, grad_log_sum: Tensor, grad_target_logits: Tensor
    ) -> Gradients:
        problem = saved.problem
        table = problem.scorer.weight
        sparse = self.needs.sparse and problem.candidates is not None
        rows = _table_rows(
            "backward",
            _with_unit_rows(problem),
            dense=not sparse,
            log_sum=saved.log_sum,
            cap_derivatives=saved.cap_derivatives,
            kept_ids=saved.kept_ids,
            kept_weights=saved.kept_weights,
            exponentials=saved.exponentials,
            grad_log_sum=grad_log_sum,
            grad_target_logits=grad_target_logits,
        )
        weight = as_gradient(table, rows.ids, rows.weight, sparse) if sparse else rows.weight
        if problem.scorer.bias is None:
            return Gradients(weight=weight)
        if problem.candidates is None:
            return Gradients(weight=weight, bias=rows.bias)
        return Gradients(weight=weight, bias=as_gradient(table, rows.ids, rows.bias, sparse))


def _hidden_gradient(saved: Saved, grad_log_sum: Tensor, grad_target_logits: Tensor) -> Tensor:
    assert saved.log_sum_gradient is not None and saved.target_gradients is not None
    grad = grad_log_sum * saved.log_sum_gradient
    for t in range(grad_target_logits.shape[1]):
        grad.addcmul_(grad_target_logits[:, t, None], saved.target_gradients[:, t])
    if saved.problem.scorer.normalize:
        return undo_unit(grad, saved.problem.real_hidden())
    return grad


class _Statistics(_LogSums):
    def forward(self, problem: Problem) -> tuple[tuple[Any, ...], Saved]:
        rows = len(problem.batch.hidden)
        found = Statistics(
            entropy=fresh((rows, 1), np.float32),
            top_logits=fresh((rows, 1), np.float32),
            top_ids=fresh((rows, 1), np.int64),
            rest=fresh((rows, 1), np.float32),
        )
        if problem.thinning is not None:
            # The C++ thins only a sample. It counts places, of which the top takes the first.
            places = problem.thinning.gradient_samples + 1
            problem = problem._replace(
                candidates=_each_class_once(problem),
                thinning=problem.thinning._replace(gradient_samples=places),
            )
            found = found._replace(points=fresh((rows, places), np.int64))
        results, saved = self._call("statistics", problem, **found._asdict())
        if found.points is not None:
            found = found._replace(points=found.points[:, 1:])
        return (*results, *found), saved


def _each_class_once(problem: Problem) -> Candidates:
    scorer = problem.scorer
    ids = torch.arange(len(scorer.weight), device="cpu")[None]
    counts = torch.ones_like(ids, dtype=torch.float64)
    if scorer.excluded is not None:
        counts.index_fill_(1, scorer.excluded, math.inf)
    return Candidates(ids, counts)


class _TableRows(NamedTuple):
    """The classes that get a gradient, and the weight's and the bias's rows of it."""

    ids: np.ndarray  # (1, U), distinct and sorted
    weight: Tensor
    bias: Tensor


class _UnscaledGradients(NamedTuple):
    table: Tensor
    hidden: Tensor
    rows: _TableRows


class _ReducedLoss:
    """The forward pass makes all gradients, and the backward pass scales them."""

    reads_table = False

    def __init__(self, problem: Problem, needs: Needs, reduction: Reduction) -> None:
        self.needs = needs
        self.needs_bias = problem.scorer.bias is not None and problem.scorer.bias.requires_grad
        if reduction.loss_weights is not None:
            reduction = reduction._replace(loss_weights=reduction.loss_weights.float())
        self.reduction = reduction

    def forward(self, problem: Problem) -> tuple[tuple[Tensor, ...], _UnscaledGradients]:
        table = problem.scorer.weight
        loss = table.new_empty(())  # the caller's, so from torch's own allocator
        hidden = from_numpy(recycled(table, "log_sum_gradient", *problem.batch.hidden.shape))
        rows = _table_rows(
            "fused", problem, dense=False, loss=loss, grad_hidden=hidden, **self.reduction._asdict()
        )
        return (loss,), _UnscaledGradients(table=table, hidden=hidden, rows=rows)

    def backward(self, saved: _UnscaledGradients, grads: Sequence[Tensor]) -> Gradients:
        scale = grads[0].item()
        is_needed_again = graph_is_retained()

        def scaled(grad: Tensor) -> Tensor:
            if is_needed_again:
                return grad * scale
            return grad if scale == 1 else grad.mul_(scale)

        def of_table(values: Tensor) -> Tensor:
            return as_gradient(saved.table, saved.rows.ids, scaled(values), self.needs.sparse)

        return Gradients(
            hidden=scaled(saved.hidden) if self.needs.hidden else None,
            weight=of_table(saved.rows.weight),
            bias=of_table(saved.rows.bias) if self.needs_bias else None,
        )


def _with_unit_rows(problem: Problem) -> Problem:
    if not problem.scorer.normalize:
        return problem
    return problem._replace(batch=problem.batch._replace(hidden=unit(problem.real_hidden())))


def _table_rows(name: str, problem: Problem, dense: bool, **others: Any) -> _TableRows:
    """Call a function that writes the table's gradient. With ``dense``, the weight's has V rows."""
    table = problem.scorer.weight
    room = _most_classes(problem)
    if problem.candidates is None:
        ids = np.empty((1, 0), np.int64)
    else:
        ids = np.empty((1, room), np.int64)
        others["distinct_ids"] = from_numpy(ids)
    if dense:
        weight = recycled(table, "table", *table.shape)
    else:
        weight = recycled(table, "rows", room, table.shape[1])
    bias = np.empty(room, np.float32)
    count = call(
        name,
        **arguments(problem),
        **others,
        grad_weight=from_numpy(weight),
        grad_bias=from_numpy(bias),
        dense=dense,
    )
    if not dense:
        weight = weight[:count]
    return _TableRows(ids=ids[:, :count], weight=from_numpy(weight), bias=from_numpy(bias[:count]))


def _most_classes(problem: Problem) -> int:
    sizes = problem.sizes()
    target = problem.batch.target
    candidates = sizes.groups * sizes.slots
    if problem.thinning is not None:
        candidates = min(candidates, target.shape[0] * problem.thinning.gradient_samples)
    return min(problem.scorer.weight.shape[0], candidates + target.numel())
