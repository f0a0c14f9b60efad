"""DDP for models with sparse gradients or a sharded layer."""

import weakref
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._core.dtypes import sum_dtype
from .._core.owners import sparse_parameters
from .._core.sparsity import sparse_rows
from .._kernels import dispatch
from .._torch.private import ignore_in_ddp
from ._collectives import Group, all_gather, padded, row_counts
from ._sharded import ShardedSampledSoftmax


def data_parallel(model: nn.Module, **options: Any) -> nn.Module:
    """``DistributedDataParallel(model, **options)``, for models that DDP alone cannot take.

    Sparse gradients, of ``SampledSoftmax`` and of embeddings, are averaged by gathering only the
    rows present. Every rank must use each such table in every backward pass. The parameters of a
    ``ShardedSampledSoftmax`` are left alone. If that leaves DDP nothing to do, the result is
    ``model`` itself. Call this once for a model.

    Args:
        model: the whole model, on this rank's device.
        options: ``DistributedDataParallel``'s.

    Returns:
        The module to call in training.

    Example, in each of the processes that ``torchrun`` starts::

        torch.distributed.init_process_group()
        model = data_parallel(model)
    """
    mesh = options.get("device_mesh")
    group = options.get("process_group") if mesh is None else mesh.get_group()
    modules = [each for each in model.modules() if not isinstance(each, ShardedSampledSoftmax)]
    sparse = sparse_parameters(modules)
    replicated = dict.fromkeys(p for each in modules for p in each.parameters(recurse=False))
    dense = {param for param in replicated if id(param) not in sparse}

    wrapped = model
    if any(param.requires_grad for param in dense):
        named = model.named_parameters(remove_duplicate=False)
        names = [name for name, param in named if param not in dense]
        ignore_in_ddp(model, names + [f".{name}" for name in names])  # so DDP spells the root's
        wrapped = DistributedDataParallel(model, **options)

    # DDP holds the parameters in C++, where Python cannot collect a cycle through their hooks.
    wrapper = weakref.ref(wrapped)

    def average(param: Tensor) -> None:
        if getattr(wrapper(), "require_backward_grad_sync", True):  # False under no_sync()
            assert param.grad is not None
            param.grad = _mean_over_ranks(param, param.grad, group)

    for shared in replicated:
        if shared not in dense or wrapped is model:
            dist.broadcast(shared.detach(), group=group, group_src=0)
        if shared not in dense and shared.requires_grad:
            shared.register_post_accumulate_grad_hook(average)
    return wrapped


def _mean_over_ranks(table: Tensor, grad: Tensor, group: Group) -> Tensor:
    ranks = dist.get_world_size(group)
    if not grad.is_sparse:  # the exact loss's
        share = grad / ranks  # a copy, since another parameter may have its memory
        dist.all_reduce(share, group=group)
        return share
    grad = dispatch.coalesce(table, grad)
    counts = row_counts(grad.values(), group)

    def from_all(rows: Tensor) -> Tensor:
        gathered = all_gather(padded(rows, max(1, *counts)), group)
        return torch.cat([part[:count] for part, count in zip(gathered, counts, strict=True)])

    ids = from_all(grad.indices()[0])
    values = from_all(grad.values()).to(sum_dtype(grad.dtype))
    # Unlike atomic adds, this sums in the same order on every rank, so replicas stay identical.
    return sparse_rows(ids[None], values / ranks, len(grad)).coalesce().to(grad.dtype)
