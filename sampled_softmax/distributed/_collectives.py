"""Exchanges of rows between ranks, built on the dense collectives that NCCL and gloo share."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

Group = dist.ProcessGroup | None


def all_gather(tensor: Tensor, group: Group) -> Tensor:
    """Every rank's tensor, stacked: (ranks, ...)."""
    gathered = tensor.new_empty(dist.get_world_size(group), *tensor.shape)
    dist.all_gather(list(gathered.unbind()), tensor.contiguous(), group)
    return gathered


def row_counts(rows: Tensor, group: Group) -> list[int]:
    return all_gather(torch.tensor([len(rows)], device=rows.device), group).flatten().tolist()


def padded(rows: Tensor, count: int, value: float = 0) -> Tensor:
    return torch.cat([rows, rows.new_full((count - len(rows), *rows.shape[1:]), value)])


def exchange(parts: Tensor, group: Group, grad_scale: float = 1.0) -> Tensor:
    """Send ``parts[r]`` to rank r and stack what arrives. Gradients go back, times the scale."""
    result: Tensor = _Exchange.apply(parts, group, grad_scale)  # type: ignore[no-untyped-call]
    return result


class _Exchange(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, parts: Tensor, group: Group, grad_scale: float) -> Tensor:
        ctx.group = group
        ctx.grad_scale = grad_scale
        arrived = parts.new_empty(parts.shape)
        dist.all_to_all_single(arrived, parts.contiguous(), group=group)
        return arrived

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor, None, None]:
        return exchange(grads[0] * ctx.grad_scale, ctx.group), None, None
