"""Sparse gradients: merging, measuring and applying them."""

import math

import torch
from torch import Tensor

from ..._core.dtypes import rounded, sum_dtype
from ..records import RowStep


def merged(table: Tensor, grad: Tensor) -> Tensor:
    """The table's sparse gradient, coalesced in at least float32."""
    return grad.to(sum_dtype(grad.dtype)).coalesce().to(grad.dtype)


def scattered(rows: Tensor, ids: Tensor, size: int, dtype: torch.dtype, sparse: bool) -> Tensor:
    """A table's gradient. Repeated ids add up before anything is rounded to its ``dtype``."""
    shape = (size, *rows.shape[1:])
    if not sparse:
        return rows.new_zeros(shape).index_add_(0, ids, rows)
    grad = torch.sparse_coo_tensor(ids[None], rows, shape, check_invariants=False)
    return grad if rows.dtype == dtype else grad.coalesce().to(dtype)


def norm(tensors: list[Tensor]) -> Tensor:
    """The joint 2-norm of dense tensors."""
    total: Tensor = torch.nn.utils.get_total_norm(tensors)
    return total


@torch.no_grad()
def update_rows(grad: Tensor, s: RowStep) -> None:
    """``grad`` is coalesced."""
    rows, dtype, step = grad.indices()[0], s.moments.dtype, int(s.steps.add_(1))
    shape = (len(rows), math.prod(s.table.shape[1:]))
    values = s.table.index_select(0, rows).view(shape).to(dtype)
    g = grad.values().reshape(shape).to(dtype)
    if s.decay:
        g = g.add(values, alpha=s.decay)
    if s.shrink != 1:
        values *= s.shrink

    elapsed = step - s.last_step.index_select(0, rows)
    moment = s.moments.index_select(0, rows).mul_((s.beta2 ** elapsed.to(dtype)).unsqueeze(1))
    if s.moments.shape[1] == 1:
        moment.add_(g.square().mean(1, keepdim=True), alpha=1 - s.beta2)
    else:
        moment.addcmul_(g, g, value=1 - s.beta2)
    s.moments.index_copy_(0, rows, moment)
    s.last_step.index_fill_(0, rows, step)

    correction = (1 - s.beta2**step) ** 0.5
    values.addcdiv_(g, moment.sqrt_().add_(s.eps * correction), value=-s.lr * correction)
    values = rounded(values, s.table.dtype, seed=step)
    s.table.index_copy_(0, rows, values.view(len(rows), *s.table.shape[1:]))
