"""Buffers that hold statistics or settings, and so must never be rounded, wiped or averaged."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .hooks import hide_from_ddp


class ProtectedBuffers(nn.Module):
    """What ``register_table`` keeps is a buffer, which torch saves, loads and moves, except that:

    - casts such as ``.half()`` leave its dtype, and ``to_empty`` and the meta device its values;
    - each process has its own, which DDP does not broadcast.
    """

    def __init__(self) -> None:
        super().__init__()
        self._tables: list[str] = []
        hide_from_ddp(_protected_names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        hide_from_ddp(_protected_names)

    def register_table(self, name: str, table: Tensor) -> None:
        """Keep ``table`` as the attribute ``name``, and in ``state_dict``."""
        if table.is_meta:
            raise ValueError(f"table {name!r} needs values: create it with device='cpu'")
        self.__dict__.pop(name, None)
        self._buffers[name] = _lasting(table)
        self._tables = [*(each for each in self._tables if each != name), name]

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor) and name in vars(self).get("_tables", ()):
            self._store(name, value)
        else:
            super().__setattr__(name, value)

    def _store(self, name: str, value: Tensor) -> None:
        old = self._buffer(name)
        if _in_shared_memory(old) and value.is_cpu and old.shape == value.shape:
            old.copy_(value)  # so that the other processes see it
        else:
            self._buffers[name] = _lasting(value)

    def _buffer(self, name: str) -> Tensor:
        return self._buffers[name]  # type: ignore[return-value]

    def _protected(self) -> dict[str, Tensor]:
        return {name: self._buffer(name) for name in self._tables}

    def _replace_buffers(self, buffers: dict[str, Tensor]) -> None:
        """A shallow copy of the module keeps the old ones."""
        self._buffers = self._buffers | {name: _lasting(each) for name, each in buffers.items()}

    @property
    def _device(self) -> torch.device:
        return self._buffer(self._tables[0]).device

    def _move(self, device: torch.device) -> None:
        self._replace_buffers({name: each.to(device) for name, each in self._protected().items()})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        protected = self._protected()
        self._buffers.update(dict.fromkeys(protected))
        try:
            super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        finally:
            self._buffers.update(protected)
        if not protected:
            return self
        # A small tensor shows what the function does, apart from the dtype.
        probe = fn(protected[self._tables[0]].new_empty(1))
        if not probe.is_meta:
            self._move(probe.device)
            for each in self._protected().values() if _in_shared_memory(probe) else ():
                each.share_memory_()
        return self


def _protected_names(module: nn.Module) -> list[str]:
    return module._tables if isinstance(module, ProtectedBuffers) else []


def _in_shared_memory(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and tensor.is_cpu and tensor.is_shared()


def _lasting(tensor: Tensor) -> Tensor:
    """Later steps could not update what was made in inference mode."""
    with torch.inference_mode(False):
        return tensor.clone() if tensor.is_inference() else tensor
