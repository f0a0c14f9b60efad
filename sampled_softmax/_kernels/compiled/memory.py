"""Memory for the kernel's results. numpy allocates and slices at a tenth of torch's cost."""

import math
import weakref

import numpy as np
import torch
from torch import Tensor

_SMALL = 1 << 14  # floats; the allocator itself keeps blocks like these
_SPARE: dict[int, dict[str, np.ndarray]] = {}  # for each living table, by its storage's id
_LENT: dict[int, weakref.ref[np.ndarray]] = {}


def fresh(shape: tuple[int, ...], dtype: type) -> Tensor:
    return torch.from_numpy(np.empty(shape, dtype))


def recycled(table: Tensor, kind: str, *shape: int) -> np.ndarray:
    """Uninitialised float32, whose memory is used again once nothing refers to it.

    The system's allocator would hand a step new pages, which cost several times as much as zeroing
    old ones. A table holds at most one spare block of each kind, until it is itself deleted.
    """
    size = math.prod(shape)
    if size < _SMALL:
        return np.empty(shape, np.float32)
    owner = table.untyped_storage()  # torch cannot swap a tensor that has a weak reference
    spare = _SPARE.get(id(owner))
    if spare is None:
        spare = _SPARE[id(owner)] = {}
        weakref.finalize(owner, _SPARE.pop, id(owner), None)
    block = spare.pop(kind, None)
    if block is None or not size <= len(block) <= 4 * size:
        block = np.empty(size + 16, np.float32)
        block = block[-block.ctypes.data % 64 // 4 :]  # starts on a cache line
    # Over a memoryview, since numpy would let views refer past an array to the memory's owner.
    lent: np.ndarray = np.frombuffer(block.data, np.float32, size)

    def give_back(reference: object) -> None:
        spare[kind] = block
        del _LENT[id(reference)]

    reference = weakref.ref(lent, give_back)
    _LENT[id(reference)] = reference
    return lent.reshape(shape)
