"""What a device can compute in. Apple's GPUs have no float64."""

import functools

import torch
from torch import Tensor


def has_float64(tensor: Tensor) -> bool:
    """Whether its device has."""
    return tensor.is_cpu or tensor.is_cuda or _allocates_float64(tensor.device)


def finest_dtype(tensor: Tensor) -> torch.dtype:
    return torch.float64 if has_float64(tensor) else torch.float32


def with_float64(device: torch.device) -> torch.device:
    """Where a proposal is kept, and draws, for rows on this device."""
    return device if _allocates_float64(device) else torch.device("cpu")


@functools.cache
def _allocates_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda", "mps"):
        return device.type != "mps"
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
