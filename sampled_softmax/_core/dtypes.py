"""Which precision each part of a step has."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def matmul_dtype(hidden: Tensor, weight: Tensor) -> torch.dtype:
    """The dtype in which ``F.linear`` would multiply the two."""
    device = "cpu" if hidden.is_cpu else hidden.device.type
    if hidden.device != weight.device:
        raise ValueError(f"input is on {hidden.device} but weight is on {weight.device}")
    autocast = device != "meta" and torch.is_autocast_enabled(device)
    if autocast and torch.float64 not in (hidden.dtype, weight.dtype):
        return torch.get_autocast_dtype(device)
    if hidden.dtype != weight.dtype:
        raise TypeError(f"input has dtype {hidden.dtype} but weight has {weight.dtype}")
    return weight.dtype


def without_autocast(tensor: Tensor) -> AbstractContextManager[Any]:
    device = tensor.device.type
    active = device != "meta" and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if active else nullcontext()


def sum_dtype(dtype: torch.dtype) -> torch.dtype:
    """Exponentials, sums and losses are never taken below float32."""
    return torch.float32 if dtype.itemsize < 4 else dtype


def rounded(values: Tensor, dtype: torch.dtype, seed: int) -> Tensor:
    """``values`` in ``dtype``, up or down at random and right on average, so small steps add up.

    The chances come from ``seed`` alone, so replicas and resumed runs round alike.
    """
    if values.dtype == dtype:
        return values
    nearest = values.to(dtype)
    error = values - nearest
    other = nearest.nextafter(torch.full_like(nearest, torch.inf).copysign_(error))
    generator = torch.Generator(values.device).manual_seed(seed)
    chance = torch.rand(values.shape, generator=generator, device=values.device)
    return other.where(chance * (other - nearest).abs() < error.abs(), nearest)
