"""What a device can compute in. Apple's GPUs have no float64."""

import contextlib
import functools
from collections.abc import Iterable, Iterator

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


@contextlib.contextmanager
def keeping_generators(devices: Iterable[torch.device], seed: int | None = None) -> Iterator[None]:
    """Afterwards the CPU's generator and these devices' are as they were."""
    others = [
        (torch.get_device_module(x), x) for x in set(devices) if x.type not in ("cpu", "meta")
    ]
    states = [module.get_rng_state(device) for module, device in others]
    try:
        with torch.random.fork_rng([]):
            if seed is not None:
                torch.default_generator.manual_seed(seed)
                for module, device in others:
                    module.set_rng_state(
                        torch.Generator(device).manual_seed(seed).get_state(), device
                    )
            yield
    finally:
        for (module, device), state in zip(others, states, strict=True):
            module.set_rng_state(state, device)
