"""Buffers that hold statistics or settings, and so must never be rounded, wiped or averaged."""

import functools
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel


class HasTables(nn.Module):
    """A table is a buffer, which torch saves, loads and moves like any other, except that:

    - casts such as ``.half()`` leave its dtype, and ``to_empty`` and the meta device its values;
    - each process has its own, which DDP does not broadcast.
    """

    def __init__(self) -> None:
        super().__init__()
        self._tables: list[str] = []
        _watch_ddp()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        _watch_ddp()

    def register_table(self, name: str, table: Tensor) -> None:
        """Keep ``table`` as the attribute ``name``, and in ``state_dict``."""
        if table.is_meta:
            raise ValueError(f"table {name!r} needs values: create it with device='cpu'")
        self.__dict__.pop(name, None)
        self._buffers[name] = table
        self._tables = [*(each for each in self._tables if each != name), name]

    def _named_tables(self) -> dict[str, Tensor]:
        buffers: Any = self._buffers
        return {name: buffers[name] for name in self._tables}

    @property
    def _device(self) -> torch.device:
        return self._buffers[self._tables[0]].device  # type: ignore[union-attr]

    def _move(self, device: torch.device) -> None:
        with torch.inference_mode(False):  # or later steps could not update them
            self._buffers.update(
                {name: each.to(device) for name, each in self._named_tables().items()}
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        tables = self._named_tables()
        self._buffers.update(dict.fromkeys(tables))
        try:
            super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        finally:
            self._buffers.update(tables)
        if tables and not (probe := fn(tables[self._tables[0]].new_empty(0))).is_meta:
            self._move(probe.device)
        return self


def _hide_from_ddp(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    """DDP reads what to leave alone from the root module only, of which a layer knows nothing."""
    if isinstance(parent, DistributedDataParallel) and child is not None:
        for path, module in child.named_modules(remove_duplicate=False):
            if isinstance(module, HasTables):
                parent.parameters_to_ignore |= {f"{path}.{n}".lstrip(".") for n in module._tables}


@functools.cache
def _watch_ddp() -> None:
    nn.modules.module.register_module_module_registration_hook(_hide_from_ddp)
