"""Which tensors the kernels take, and how they are started."""

from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

FLOATS = (torch.float32, torch.bfloat16, torch.float16)
_IS_INTERPRETED = bool(triton.knobs.runtime.interpret)  # as the kernels found it, when defined


def is_interpreted() -> bool:
    return _IS_INTERPRETED


def name_on(device: torch.device) -> str | None:
    return "triton" if device.type == "cuda" or (device.type == "cpu" and _IS_INTERPRETED) else None


def takes(*tensors: Tensor | None, dtypes: tuple[torch.dtype, ...] = FLOATS) -> bool:
    given = (each for each in tensors if each is not None)
    return all(name_on(x.device) and x.dtype in dtypes and not x.is_neg() for x in given)


def may_add_atomically() -> bool:
    """Atomic adds meet in any order."""
    return not torch.are_deterministic_algorithms_enabled()


def launch(kernel: Any, programs: int, /, **arguments: Any) -> None:
    """All programs are on the grid's first axis, since the other two end at 65,535."""
    if not programs:
        return
    tensor = next(each for each in arguments.values() if isinstance(each, Tensor))
    # A launch goes to the current device. The interpreter's numpy warns of masked lanes' values.
    with torch.cuda.device(tensor.device) if tensor.is_cuda else np.errstate(all="ignore"):
        kernel[programs,](**arguments, enable_fp_fusion=True)


def contiguous(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.contiguous()


def blocks(count: int, size: int) -> int:
    return -(-count // size)


def column_block(width: int) -> int:
    """How many of a row's numbers are taken at a time."""
    return min(512, max(16, 1 << (width - 1).bit_length()))


def row_blocks(width: int) -> dict[str, int]:
    """A program takes ROWS rows of WIDTH numbers, BLOCK of each at a time."""
    block = column_block(width)
    return {"ROWS": 1024 // block, "WIDTH": width, "BLOCK": block}
