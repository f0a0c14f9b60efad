"""Sparse gradients: merging, measuring and applying them."""

import math

import torch
from torch import Tensor

from ..._core.dtypes import rounded, sum_dtype
from ..._core.sparsity import sparse_rows
from ..._torch.private import sparse_indices, sparse_values
from ..records import RowStep


def merged(table: Tensor, grad: Tensor) -> Tensor:
    """The table's sparse gradient, coalesced in at least float32. The host waits for its size.

    On CUDA, ``coalesce`` would leave all repeats of an id to one warp.
    """
    ids, places = sparse_indices(grad)[0].unique(return_inverse=True)
    values = sparse_values(grad).to(sum_dtype(grad.dtype))
    sums = values.new_zeros(len(ids), *values.shape[1:]).index_add_(0, places, values)
    return sparse_rows(ids[None], sums.to(grad.dtype), len(grad), is_coalesced=True)


def spread(table: Tensor, grad: Tensor) -> Tensor:
    """The table's sparse gradient as a dense one, in at least float32."""
    values: Tensor = sparse_values(grad).to(sum_dtype(grad.dtype))
    return values.new_zeros(grad.shape).index_add_(0, sparse_indices(grad)[0], values)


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
