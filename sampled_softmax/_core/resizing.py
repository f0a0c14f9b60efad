"""Changing a table's number of rows in place."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._torch.private import sparse_indices, sparse_values
from .devices import finest_dtype
from .dtypes import sum_dtype
from .memory import on_huge_pages

_PART = 1 << 16  # rows that are copied at a time


def resized(rows: Tensor, size: int, fill: Tensor | float | None = None) -> Tensor:
    """A copy with ``size`` rows. New ones hold ``fill``, by default the mean of the old."""
    result = on_huge_pages(rows.new_empty(size, *rows.shape[1:]))
    kept = min(size, len(rows))
    result[:kept] = rows[:kept]
    if size > kept:
        result[kept:] = mean_row(rows) if fill is None else fill
    return result


def mean_row(rows: Tensor, without: Tensor | None = None) -> Tensor:
    """Of the finite rows, since a bias of −inf is a common way to shut a class out."""
    wide = sum_dtype(rows.dtype) if rows.is_floating_point() else finest_dtype(rows)
    counted = rows.reshape(len(rows), -1).sum(1, dtype=wide).isfinite()
    if without is not None:
        counted[without] = False
    counted = counted.view(-1, *[1] * (rows.dim() - 1))
    parts = zip(rows.split(_PART), counted.split(_PART), strict=True)
    sums = [part.where(chosen, 0).sum(0, dtype=wide) for part, chosen in parts]
    return torch.stack(sums).sum(0) / counted.sum().clamp(min=1)


def replace_data(param: Tensor, rows: Tensor) -> None:
    """The parameter stays the same object, so ties, hooks and optimizers keep hold of it."""
    grad = param.grad
    param.grad = None
    # An old graph may keep alive a node that expects the old shape. Another dtype lets go of it.
    param.data = rows.new_empty(0, dtype=torch.half if rows.dtype != torch.half else torch.float)
    param.data = rows
    if grad is not None and grad.is_sparse:
        grad = grad.narrow_copy(0, 0, min(len(grad), len(rows)))
        param.grad = torch.sparse_coo_tensor(
            sparse_indices(grad), sparse_values(grad), rows.shape, check_invariants=False
        )
    elif grad is not None:
        param.grad = resized(grad, len(rows), 0)


def resized_states(
    optimizer: torch.optim.Optimizer, params: Sequence[Tensor], size: int
) -> dict[Tensor, dict[str, Tensor]]:
    """For each parameter, its state that has a row for each class. New rows have no history."""
    known = {param for group in optimizer.param_groups for param in group["params"]}
    if known.isdisjoint(params):
        raise ValueError("the optimizer has none of this layer's parameters")
    return {
        param: {
            name: resized(value, size, 0)
            for name, value in optimizer.state[param].items()
            if torch.is_tensor(value) and value.shape[:1] == param.shape[:1]
        }
        for param in params
        if param in optimizer.state
    }
