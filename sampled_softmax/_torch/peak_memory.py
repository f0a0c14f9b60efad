"""The peak of the memory that a step's tensors take, on any device."""

import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from .private import sparse_values


class PeakMemory(TorchDispatchMode):
    """It counts a storage from the operator that first meets it until it is freed.

    So take one step under it before ``restart``: all that outlives a step is then known. An
    operator's own scratch memory is not seen, nor is the compiled kernel's.
    """

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.known: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()
        self.held = 0
        self.start = 0
        self.peak = 0

    def restart(self) -> None:
        self.start = self.held
        self.peak = self.held

    def peak_bytes(self) -> int:
        """Beyond what was held at the start."""
        return self.peak - self.start

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for each in tree_leaves((args, kwargs, result)):
            if type(each) in (Tensor, nn.Parameter):
                self._count(sparse_values(each) if each.is_sparse else each)
        return result

    def _count(self, tensor: Tensor) -> None:
        if tensor.layout != torch.strided or tensor.is_meta:
            return
        storage = tensor.untyped_storage()
        if storage not in self.known:
            self.known.add(storage)
            self.held += storage.nbytes()
            self.peak = max(self.peak, self.held)
            weakref.finalize(storage, self._free, storage.nbytes())

    def _free(self, size: int) -> None:
        self.held -= size
