"""The two loss kernels: one for each row's terms, and one for a reduced loss."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy

from ..._core.operators import Fields, Layouts
from ..._core.scorer import undo_unit, unit
from ..._torch.private import graph_is_retained
from ..backend import serving
from ..records import (
    Gradients,
    LossKernel,
    Needs,
    Problem,
    Reduction,
    Statistics,
    TermsKernel,
    problem_of,
)
from .library import call
from .memory import fresh, recycled
from .problem import arguments, serves
from .rows import as_gradient

MOST_SAVED = 1 << 24  # exponentials. Beyond that, the backward pass computes them again
_SAVED = "log_sum cap_derivatives row_weights kept_ids kept_weights exponentials".split()  # noqa: SIM905


@serving(serves)
def terms(p: Problem, needs: Needs) -> TermsKernel:
    return _Terms(p, needs)


@serving(serves)
def statistics(p: Problem, needs: Needs) -> LossKernel:
    return _Statistics(p, needs)


@serving(serves)
def reduced_loss(p: Problem, needs: Needs, reduction: Reduction) -> LossKernel | None:
    """It always makes the table's gradient, and only for a sample."""
    fuses = p.sample is not None and p.scorer.weight.requires_grad
    return _ReducedLoss(p, needs, reduction) if fuses else None


class _Terms:
    """The forward pass also makes the terms' gradients with respect to the hidden states."""

    def __init__(self, p: Problem, needs: Needs) -> None:
        groups, n, m = p.sizes()
        self.needs, is_thinned = needs, p.thinning is not None
        self.saves = needs.table and not is_thinned and groups * (n + 32) * m <= MOST_SAVED
        self.reads_table = p.scorer.normalize or not (self.saves or is_thinned)

    def layouts(self, p: Problem) -> Layouts:
        (count, t), d, (groups, n, m) = p.batch.target.shape, p.batch.hidden.shape[1], p.sizes()
        shapes: dict[str, tuple[int, ...]] = {"log_sum": (count, 1)}
        if self.needs.input:
            shapes |= {"log_sum_gradient": (count, d), "target_gradients": (count, t, d)}
        if p.scorer.softcap is not None:
            shapes["cap_derivatives"] = count, t
        if p.thinning is not None:
            shapes["kept_ids"] = shapes["kept_weights"] = count, p.thinning.gradient_samples
        elif (rows := p.row_candidates()) is not None:
            shapes["row_weights"] = rows.row_ids.shape
        if self.saves:  # rows and slots are padded to 32, and every 96 slots have a shift
            shapes["exponentials"] = (groups * ((n + 31) // 32 * 32) * (m + m // 96 + 32),)
        return {
            name: (shape, torch.long if name == "kept_ids" else torch.float32)
            for name, shape in shapes.items()
        }

    def forward(self, p: Problem) -> tuple[tuple[Any, ...], Fields]:
        return self._call("forward", p)

    def _call(self, function: str, p: Problem, **out: Any) -> tuple[tuple[Any, ...], Fields]:
        made = {
            name: fresh(shape, np.int64)
            if dtype is torch.long
            else from_numpy(recycled(p.scorer.weight, name, *shape))
            for name, (shape, dtype) in self.layouts(p).items()
        }
        logits = fresh(p.batch.target.shape, np.float32)
        call(function, **arguments(_with_units(p)), **made, target_logits=logits, **out)
        return (made["log_sum"], logits, *out.values()), p.fields() | made

    def backward(self, saved: Fields, grads: Sequence[Tensor]) -> Gradients:
        p, (grad_log_sum, grad_logits) = problem_of(saved), grads[:2]
        hidden = weight = bias = None
        if self.needs.input:
            hidden = grad_log_sum * saved["log_sum_gradient"]
            for t in range(grad_logits.shape[1]):
                hidden.addcmul_(grad_logits[:, t, None], saved["target_gradients"][:, t])
            hidden = undo_unit(hidden, p.real_hidden()) if p.scorer.normalize else hidden
        if self.needs.table:
            given = {name: saved.get(name) for name in _SAVED}
            given |= {"grad_log_sum": grad_log_sum, "grad_target_logits": grad_logits}
            table, sparse = p.scorer.weight, self.needs.sparse and p.sample is not None
            ids, weight, bias = _table_rows("backward", _with_units(p), not sparse, **given)
            weight = as_gradient(table, ids, weight, sparse) if sparse else weight
            bias = bias if p.sample is None else as_gradient(table, ids, bias, sparse)
        return Gradients(hidden, weight, None if p.scorer.bias is None else bias)


class _Statistics(_Terms):
    def forward(self, p: Problem) -> tuple[tuple[Any, ...], Fields]:
        count, kept = len(p.batch.hidden), None
        if p.thinning is not None:  # the C++ counts places, of which the top takes the first
            places = p.thinning.gradient_samples + 1
            p = p._replace(thinning=p.thinning._replace(gradient_samples=places))
            kept = fresh((count, places), np.int64)
        out = Statistics(
            entropy=fresh((count, 1), np.float32),
            top_logits=fresh((count, 1), np.float32),
            top_ids=fresh((count, 1), np.int64),
            rest=fresh((count, 1), np.float32),
            points=kept,
        )
        (log_sum, target_logits, *_), saved = self._call("statistics", p, **out._asdict())
        if kept is not None:
            out = out._replace(points=kept[:, 1:])
        return (log_sum, target_logits, *out), saved


class _ReducedLoss:
    """The forward pass makes all gradients, and the backward pass scales them."""

    reads_table = False

    def __init__(self, p: Problem, needs: Needs, reduction: Reduction) -> None:
        self.needs, self.formula, bias = needs, reduction._asdict(), p.scorer.bias
        self.needs_bias = bias is not None and bias.requires_grad
        if reduction.loss_weights is not None:
            self.formula["loss_weights"] = reduction.loss_weights.float()

    def forward(self, p: Problem) -> tuple[tuple[Tensor, ...], Fields]:
        table = p.scorer.weight
        loss = table.new_empty(())  # the caller's, so from torch's own allocator
        hidden = from_numpy(recycled(table, "log_sum_gradient", *p.batch.hidden.shape))
        out = {"loss": loss, "grad_hidden": hidden}
        ids, weight, bias = _table_rows("fused", p, dense=False, **out, **self.formula)
        grads = {"grad_hidden": hidden, "grad_weight": weight, "grad_bias": bias}
        return (loss,), {"weight": table, "ids": ids, **grads}

    def backward(self, saved: Fields, grads: Sequence[Tensor]) -> Gradients:
        table, ids, scale, sparse = (
            saved["weight"],
            saved["ids"],
            grads[0].item(),
            self.needs.sparse,
        )
        hidden, weight, bias = saved["grad_hidden"], saved["grad_weight"], saved["grad_bias"]
        if graph_is_retained():
            hidden, weight, bias = hidden * scale, weight * scale, bias * scale
        elif scale != 1:
            hidden, weight, bias = hidden.mul_(scale), weight.mul_(scale), bias.mul_(scale)
        return Gradients(
            hidden if self.needs.input else None,
            as_gradient(table, ids, weight, sparse),
            as_gradient(table, ids, bias, sparse) if self.needs_bias else None,
        )


def _with_units(p: Problem) -> Problem:
    if not p.scorer.normalize:
        return p
    return p._replace(batch=p.batch._replace(hidden=unit(p.real_hidden())))


def _table_rows(
    name: str, p: Problem, dense: bool, **given: Any
) -> tuple[np.ndarray, Tensor, Tensor]:
    """The distinct, sorted ids (1, U) that get a gradient, and their weight's and bias's rows.

    With ``dense`` the weight's gradient has all V rows.
    """
    table, sample, ids = p.scorer.weight, p.sample, np.empty((1, 0), np.int64)
    room, d = _most_classes(p), p.batch.hidden.shape[1]
    if sample is not None:
        given["distinct_ids"] = from_numpy(ids := np.empty((1, room), np.int64))
    weight = recycled(table, "table", *table.shape) if dense else recycled(table, "rows", room, d)
    bias = np.empty(room, np.float32)
    out = {"grad_weight": from_numpy(weight), "grad_bias": from_numpy(bias)}
    count = call(name, **arguments(p), **given, **out, dense=dense)
    return ids[:, :count], from_numpy(weight if dense else weight[:count]), from_numpy(bias[:count])


def _most_classes(p: Problem) -> int:
    (groups, _, m), rows, target = p.sizes(), p.row_candidates(), p.batch.target
    candidates = groups * m + (0 if rows is None else rows.row_ids.numel())
    if p.thinning is not None:
        candidates = min(candidates, target.shape[0] * p.thinning.gradient_samples)
    return min(p.scorer.weight.shape[0], candidates + target.numel())
