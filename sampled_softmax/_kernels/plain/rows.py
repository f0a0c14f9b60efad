"""Sparse gradients: coalescing, measuring and applying them."""

import math

import torch
from torch import Tensor

from ..._core.dtypes import rounded, sum_dtype
from ..._core.sparsity import sparse_rows
from ..._torch.private import sparse_indices, sparse_values
from ..records import RowStep


def coalesce(table: Tensor, grad: Tensor) -> Tensor:
    """The table's sparse gradient, coalesced in at least float32. The host waits for its size.

    On CUDA, torch's ``coalesce`` would leave all repeats of an id to one warp.
    """
    ids, places = sparse_indices(grad)[0].unique(return_inverse=True)
    values = sparse_values(grad).to(sum_dtype(grad.dtype))
    sums = values.new_zeros(len(ids), *values.shape[1:]).index_add_(0, places, values)
    return sparse_rows(ids[None], sums.to(grad.dtype), len(grad), is_coalesced=True)


def to_dense(table: Tensor, grad: Tensor) -> Tensor:
    """The table's sparse gradient as a dense one, in at least float32."""
    values: Tensor = sparse_values(grad).to(sum_dtype(grad.dtype))
    return values.new_zeros(grad.shape).index_add_(0, sparse_indices(grad)[0], values)


def norm(tensors: list[Tensor]) -> Tensor:
    """The joint 2-norm of dense tensors."""
    total: Tensor = torch.nn.utils.get_total_norm(tensors)
    return total


@torch.no_grad()
def update_rows(grad: Tensor, step: RowStep) -> None:
    """``grad`` is coalesced."""
    ids = grad.indices()[0]
    dtype = step.moments.dtype
    number = int(step.steps.add_(1))
    shape = len(ids), math.prod(step.table.shape[1:])
    rows = step.table.index_select(0, ids).view(shape).to(dtype)
    grads = grad.values().reshape(shape).to(dtype)
    if step.decay:
        grads = grads.add(rows, alpha=step.decay)
    if step.shrink != 1:
        rows *= step.shrink

    elapsed = number - step.last_step.index_select(0, ids)
    moments = step.moments.index_select(0, ids).mul_((step.beta2 ** elapsed.to(dtype)).unsqueeze(1))
    if step.moments.shape[1] == 1:
        moments.add_(grads.square().mean(1, keepdim=True), alpha=1 - step.beta2)
    else:
        moments.addcmul_(grads, grads, value=1 - step.beta2)
    step.moments.index_copy_(0, ids, moments)
    step.last_step.index_fill_(0, ids, number)

    correction = (1 - step.beta2**number) ** 0.5
    rows.addcdiv_(grads, moments.sqrt_().add_(step.eps * correction), value=-step.lr * correction)
    rows = rounded(rows, step.table.dtype, seed=number)
    step.table.index_copy_(0, ids, rows.view(len(ids), *step.table.shape[1:]))
