"""The losses' terms and gradients, and the rankings."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, from_numpy

from ..._core.operators import record
from ..records import Filter, Problem, Terms
from . import library
from .library import call
from .memory import fresh, recycled
from .rows import as_gradient


class TableRows(NamedTuple):
    """The gradients of some of the table's rows."""

    ids: np.ndarray  # (1, U), distinct and sorted
    weight: Tensor  # (U, d)
    bias: Tensor  # (U,)


def _fields(p: Problem) -> dict[str, Any]:
    fields = p.fields()
    if p.batch.hidden.dtype is not torch.float32:
        fields["hidden"] = p.batch.hidden.float()
    if p.dtype is torch.bfloat16:
        fields["arithmetic"] = library.bfloat16_arithmetic(library.kernel())
    return fields


def count_exponentials(p: Problem) -> int:
    """Enough for rows and slots padded to 32, and a shift to every 96 slots."""
    groups, n, m = p.sizes()
    return groups * ((n + 31) // 32 * 32) * (m + m // 96 + 32)


def forward(p: Problem, gradients: bool, save: bool) -> Terms:
    table, shapes = p.scorer.weight, p.term_shapes(gradients)
    if save:
        shapes["exponentials"] = (count_exponentials(p),)
    terms = {"kept_ids": fresh(shapes.pop("kept_ids"), np.int64)} if "kept_ids" in shapes else {}
    terms |= {name: from_numpy(recycled(table, name, *shape)) for name, shape in shapes.items()}
    call("forward", **_fields(p), **terms)
    return record(Terms, terms)


def _with_table_gradients(name: str, p: Problem, **arguments: Any) -> TableRows:
    table, sample, ids = p.scorer.weight, p.sample, np.empty((1, 0), np.int64)
    room, d = p.most_classes(), p.batch.hidden.shape[1]
    if sample is not None:
        arguments["distinct_ids"] = from_numpy(ids := np.empty((1, room), np.int64))
    weight = recycled(table, "table" if sample is None else "rows", room, d)
    bias = np.empty(room, np.float32)
    out = {"grad_weight": from_numpy(weight), "grad_bias": from_numpy(bias)}
    count = call(name, **_fields(p), **arguments, **out)
    return TableRows(ids[:, :count], from_numpy(weight[:count]), from_numpy(bias[:count]))


def backward(
    p: Problem, terms: Terms, grad_log_sum: Tensor, grad_logits: Tensor, sparse: bool
) -> tuple[Tensor, Tensor]:
    grads = {"grad_log_sum": grad_log_sum, "grad_target_logits": grad_logits}
    rows = _with_table_gradients("backward", p, **terms._asdict(), **grads)
    if p.sample is None:
        return rows.weight, rows.bias
    table, ids = p.scorer.weight, rows.ids
    return as_gradient(table, ids, rows.weight, sparse), as_gradient(table, ids, rows.bias, sparse)


def fused(
    p: Problem, target_joins: bool, weights: Tensor | None, mean: bool
) -> tuple[Tensor, Tensor, TableRows]:
    """The reduced loss, the input's gradient and the table's."""
    loss = p.scorer.weight.new_empty(())  # the caller's, so from torch's own allocator
    hidden = from_numpy(recycled(p.scorer.weight, "log_sum_gradient", *p.batch.hidden.shape))
    formula = {"target_joins": target_joins, "loss_weights": weights, "mean": mean}
    return loss, hidden, _with_table_gradients("fused", p, loss=loss, grad_hidden=hidden, **formula)


def top(p: Problem, filter: Filter, k: int) -> tuple[Tensor, Tensor, Tensor]:
    hidden = p.batch.hidden
    logits, log_z = hidden.new_empty(len(hidden), k), hidden.new_empty(len(hidden), 1)
    ids = p.batch.target.new_empty(len(hidden), k)
    call("top", **_fields(p), **filter._asdict(), top_logits=logits, top_ids=ids, log_z=log_z)
    return logits, ids, log_z


def rank(p: Problem, filter: Filter) -> Tensor:
    ranks = p.batch.target.new_empty(len(p.batch.target))
    call("rank", **_fields(p), **filter._asdict(), ranks=ranks)
    return ranks
