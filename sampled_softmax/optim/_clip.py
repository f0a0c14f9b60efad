"""Clipping by the norm of dense, sparse and sharded gradients together."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import clip_grads_with_norm_, get_total_norm

from .._core.checks import on_host
from .._core.dtypes import sum_dtype
from .._core.owners import sharded_parameters
from .._kernels import dispatch
from .._torch.private import sparse_values
from ._rows import coalesced


def clip_grad_norm_(
    params: Tensor | Iterable[Tensor],
    max_norm: float,
    norm_type: float = 2.0,
    error_if_nonfinite: bool = False,
) -> Tensor:
    """``torch.nn.utils.clip_grad_norm_`` for dense and sparse gradients.

    Sparse gradients are left coalesced, which spares ``RowAdam`` that work. With a
    ``ShardedSampledSoftmax``'s parameters the norm covers all shards, and all ranks must call.

    Args:
        params: a parameter, or several.
        max_norm: if the norm of all their gradients is larger, they are scaled down to this.
        norm_type: p of the p-norm.
        error_if_nonfinite: raise an error if the norm is NaN or infinite.

    Returns:
        The norm before clipping, a scalar.

    Example:
        >>> table = torch.nn.Embedding(3, 1, sparse=True)
        >>> table(torch.tensor([1, 1])).sum().backward()
        >>> clip_grad_norm_(table.parameters(), max_norm=1.0)
        tensor(2.)
    """
    if not max_norm >= 0:
        raise ValueError(f"max_norm must be at least 0, got {max_norm}")
    given = [params] if isinstance(params, Tensor) else list(dict.fromkeys(params))
    sharded = sharded_parameters()
    grads = list[Tensor]()
    shards = dict[Any, list[Tensor]]()
    for param in given:
        grad = param.grad
        if grad is not None and grad.is_sparse:
            whole = coalesced(param, grad)
            if whole is not grad:
                param.grad = whole
            grad = sparse_values(whole)
        kind = shards.setdefault(sharded[id(param)], []) if id(param) in sharded else grads
        if grad is not None and grad.numel():
            kind.append(grad)
    for layer, local in shards.items():  # its norm stands in for each rank's shard
        part = get_total_norm(local, norm_type).to(
            layer.weight.device, sum_dtype(layer.weight.dtype)
        )
        grads.append(layer._from_all(part))
    if norm_type == 2 and not error_if_nonfinite:
        norm = dispatch.norm(grads)
    else:
        norm = get_total_norm(grads, norm_type, error_if_nonfinite)
    if not (on_host(norm) and float(norm) + 1e-6 <= max_norm):
        _scale([param for param in given if param.grad is not None], float(max_norm), norm)
    return norm


@torch.no_grad()
def _scale(params: list[Any], max_norm: float, norm: Tensor) -> None:
    """Autograd may hand several parameters the same memory, as the two sides of a sum, and a sparse
    gradient's values may be anyone's. So only what is certainly scaled once is scaled in place."""
    dense = [param for param in params if not param.grad.is_sparse]
    if len(dense) < len(params):
        scale = (max_norm / (norm + 1e-6)).clamp(max=1.0)
    for param in params:
        if param.grad.is_sparse:
            param.grad = param.grad * scale.to(param.grad.device)
    end = 0
    in_memory = [p for p in dense if type(p.grad) is Tensor and not torch.compiler.is_compiling()]
    for param in sorted(in_memory, key=lambda p: p.grad.data_ptr()):
        if param.grad.data_ptr() < end:
            param.grad = param.grad.clone()
        else:
            end = param.grad.data_ptr() + param.grad.nbytes
    if dense:
        clip_grads_with_norm_(dense, max_norm, norm)
