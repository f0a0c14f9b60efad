"""Clipping by the norm of dense, sparse and sharded gradients together."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .._dtypes import sum_dtype
from .._owners import sharded_parameters
from ._rows import merged


def clip_grad_norm_(
    params: Tensor | Iterable[Tensor],
    max_norm: float,
    norm_type: float = 2.0,
    error_if_nonfinite: bool = False,
) -> Tensor:
    """``torch.nn.utils.clip_grad_norm_`` for dense and sparse gradients. Returns the norm.

    Sparse gradients are left coalesced, which spares ``RowAdam`` that work. With a
    ``ShardedSampledSoftmax``'s parameters the norm covers all shards, and all ranks must call.

    Example:
        >>> table = torch.nn.Embedding(3, 1, sparse=True)
        >>> table(torch.tensor([1, 1])).sum().backward()
        >>> clip_grad_norm_(table.parameters(), max_norm=1.0)
        tensor(2.)
    """
    if not max_norm >= 0:
        raise ValueError(f"max_norm must be at least 0, got {max_norm}")
    sharded, grads, shards = sharded_parameters(), list[Tensor](), dict[Any, list[Tensor]]()
    for param in [params] if isinstance(params, Tensor) else params:
        if (grad := param.grad) is not None and grad.is_sparse:
            if (whole := merged(param, grad)) is not grad:
                param.grad = whole
            grad = whole._values()
        kind = shards.setdefault(sharded[id(param)], []) if id(param) in sharded else grads
        if grad is not None and grad.numel():
            kind.append(grad)
    if shards:
        return _clip_with_shards(grads, shards, max_norm, float(norm_type), error_if_nonfinite)
    kernel = _kernels.choose(*grads, contiguous=True)
    return kernel.clip(grads, float(max_norm), float(norm_type), error_if_nonfinite)


@torch.no_grad()
def _clip_with_shards(
    grads: list[Tensor],
    shards: dict[Any, list[Tensor]],
    max_norm: float,
    norm_type: float,
    error_if_nonfinite: bool,
) -> Tensor:
    norms = list(grads)  # a norm stands in for the shards that it covers
    for layer, own in shards.items():
        norm = torch.nn.utils.get_total_norm(own, norm_type)
        norms.append(layer._from_all(norm.to(layer.weight.device, sum_dtype(layer.weight.dtype))))
    total: Tensor = torch.nn.utils.get_total_norm(norms, norm_type, error_if_nonfinite)
    scale = (max_norm / (total + 1e-6)).clamp(max=1.0)
    for grad in [*grads, *(each for own in shards.values() for each in own)]:
        grad.mul_(scale.to(grad.device))
    return total
