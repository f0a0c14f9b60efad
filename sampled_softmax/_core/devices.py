"""What a device can compute in. Apple's GPUs have no float64."""

import functools

import torch


def has_float64(device: torch.device) -> bool:
    return device.type in ("cpu", "cuda") or (device.type != "mps" and _allocates_float64(device))


def finest_dtype(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def with_float64(device: torch.device) -> torch.device:
    """Where a proposal is kept, and draws, for rows on this device."""
    return device if has_float64(device) else torch.device("cpu")


@functools.cache
def _allocates_float64(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
