"""Sparse gradients: what they need of their table, and what silently takes the sparsity away."""

import warnings
import weakref
from typing import Any

import torch
from torch import Tensor

from .._torch.private import unchecked_sparse
from .dtypes import sum_dtype
from .scorer import Scorer

_WATCHED: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()


def sparse_rows(ids: Tensor, values: Tensor, size: int, is_coalesced: bool = False) -> Tensor:
    """The gradient of a table of ``size`` rows that has these at ``ids`` (1, U)."""
    shape = (size, *values.shape[1:])
    grad: Tensor = unchecked_sparse(
        ids, values, shape, dtype=values.dtype, device=ids.device, is_coalesced=is_coalesced
    )
    return grad


def rows_of(table: Tensor, ids: Tensor, sparse: bool) -> Tensor:
    """``table[ids]`` in at least float32, in which the gradients of repeated ids also add up."""
    rows: Tensor = _Rows.apply(table, ids, sparse)  # type: ignore[no-untyped-call]
    return rows


class _Rows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, ids: Tensor, sparse: bool) -> Tensor:
        ctx.save_for_backward(ids)
        ctx.size = len(table)
        ctx.dtype = table.dtype
        ctx.sparse = sparse
        rows = table[ids]
        wide = sum_dtype(table.dtype)
        # After a cast that changes nothing, torch 2.11's compiler would drop the gradient.
        return rows if rows.dtype == wide else rows.to(wide)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor, None, None]:
        (ids,) = ctx.saved_tensors
        ids, rows = ids.flatten(), grads[0].flatten(0, ids.dim() - 1)
        if not ctx.sparse:
            return rows.new_zeros(ctx.size, *rows.shape[1:]).index_add_(0, ids, rows), None, None
        return gradient_of_rows(ids, rows.clone(), ctx.size, ctx.dtype), None, None


def gradient_of_rows(ids: Tensor, rows: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """A table's sparse gradient, which owns ``rows``: a scaler writes to them. Those of a repeated
    id add up before they are rounded to the table's dtype."""
    grad = sparse_rows(ids[None].clone(), rows, size)
    return grad if rows.dtype == dtype else grad.coalesce().to(dtype)


def expect_sparse_gradients(scorer: Scorer) -> None:
    weight = scorer.weight
    bias = scorer.bias
    if not (weight.is_leaf and (bias is None or bias.is_leaf)):
        raise ValueError("sparse=True needs weight and bias to be parameters, not computed tensors")
    for each in (weight, bias):
        if each is not None and each.is_cpu and each.dtype == torch.float16 and each.grad is None:
            each.grad_dtype = torch.float32  # a CPU cannot add two sparse float16 tensors
    if weight.requires_grad and weight.untyped_storage() not in _WATCHED:
        _WATCHED.add(weight.untyped_storage())

        def check_once(table: Tensor) -> None:
            hook.remove()
            if table.grad is not None and not table.grad.is_sparse:
                warnings.warn(
                    "sparse=True, but the weight's gradient is dense, so every step costs O(V)."
                    " Something else gives it a dense one: if it is tied to an nn.Embedding, give"
                    " that sparse=True too.",
                    stacklevel=1,
                )

        hook = weight.register_post_accumulate_grad_hook(check_once)
