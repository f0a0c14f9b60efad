"""Memory for a table's gradients, used again once nothing refers to it.

Fresh pages cost several times as much as zeroing old ones, and a step would get fresh ones from the
system's allocator. At most one spare block of each kind is held, and it goes with the table.
"""

import math
import weakref

import numpy as np
import torch
from torch import Tensor

_SMALL = 1 << 14  # floats; the allocator itself keeps blocks like these
_SPARE: dict[int, dict[str, np.ndarray]] = {}  # for each living table, by its id


def recycled(table: Tensor, kind: str, *shape: int) -> Tensor:
    """An uninitialised float32 tensor."""
    size = math.prod(shape)
    if size < _SMALL:
        return torch.empty(shape, dtype=torch.float32, device="cpu")
    if (spare := _SPARE.get(id(table))) is None:
        spare = _SPARE[id(table)] = {}
        weakref.finalize(table, _SPARE.pop, id(table), None)
    block = spare.pop(kind, None)
    if block is None or not size <= len(block) <= 4 * size:
        block = np.empty(size + 16, np.float32)
        block = block[-block.ctypes.data % 64 // 4 :]  # starts on a cache line
    lent = block[:size].reshape(shape)
    weakref.finalize(lent, spare.__setitem__, kind, block)
    return torch.from_numpy(lent)
