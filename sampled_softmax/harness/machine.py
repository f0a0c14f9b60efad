"""The device, the other processes under torchrun, and a record of the machine."""

import contextlib
import gc
import importlib
import os
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil
import torch
import torch.distributed as dist

from sampled_softmax import kernel

from .errors import UserError, first_line


def rank() -> int:
    return dist.get_rank() if dist.is_available() and dist.is_initialized() else 0


def ranks() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def from_all(value: Any) -> list[Any]:
    """Every rank's value."""
    values = [value] * ranks()
    if ranks() > 1:
        dist.all_gather_object(values, value)
    return values


def wait_for_all() -> None:
    from_all(None)


def usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type != "cpu" and device.index is None and "LOCAL_RANK" in os.environ:
            device = torch.device(device.type, int(os.environ["LOCAL_RANK"]))
        torch.zeros(1, device=device).item()
    except Exception as error:  # each backend has its own kind
        raise UserError(f"cannot use device {name!r}: {first_line(error)}") from error
    if device.type != "cpu" and device.index is not None:
        torch.accelerator.set_device_index(device.index)
    return device


@contextlib.contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """gloo's threads end only when nothing holds the group. One that is left can abort the exit."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield
        return
    # DDP imports this. Imported with a group in place, it holds that one as a default argument.
    importlib.import_module("torch.distributed.nn")
    dist.init_process_group(dist.get_default_backend_for_device(device))
    try:
        yield
    finally:
        gc.collect()  # DDP's wrappers hold the group
        dist.destroy_process_group()


def describe(device: torch.device) -> dict[str, Any]:
    processor = platform.processor()
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    packages = ("sampled-softmax", "torch", "numpy", "datasets", "tokenizers", "triton")
    versions = {"python": platform.python_version()}
    for package in packages:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "versions": versions,
        "hardware": {
            "system": f"{platform.system()} {platform.machine()}",
            "processor": processor,
            "instructions": torch.backends.cpu.get_cpu_capability(),
            "kernel": kernel(device),
            "memory_gib": round(psutil.virtual_memory().total / 2**30),
            "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
            "threads": torch.get_num_threads(),
            "processes": ranks(),
        },
    }
