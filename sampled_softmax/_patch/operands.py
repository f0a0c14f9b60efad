"""What deferred logits depend on, and whether that is still as it was."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._torch.private import version_of


class TooLateError(RuntimeError):
    """What ``nn.Linear`` would have given can no longer be had."""


class Autocast(NamedTuple):
    device: str
    dtype: torch.dtype
    enabled: bool

    @staticmethod
    def now(tensor: Tensor) -> "Autocast":
        device = tensor.device.type
        return Autocast(device, torch.get_autocast_dtype(device), torch.is_autocast_enabled(device))

    def again(self) -> torch.autocast:
        return torch.autocast(self.device, self.dtype, self.enabled)


class Operands:
    def __init__(self) -> None:
        self.noted: list[tuple[Tensor, tuple[int, int], Tensor | None]] = []

    def add(self, tensor: Tensor) -> None:
        """Fused optimizers, and those that write to ``.data``, leave a parameter's version as it
        is. So its first column is kept too."""
        column = _first_column(tensor).clone() if isinstance(tensor, nn.Parameter) else None
        self.noted.append((tensor, version_of(tensor), column))

    def check(self, operation: str, wanted: Tensor | None = None) -> int:
        """The host waits for the columns, so it reads a ``wanted`` count in the same wait."""
        counts = []
        start = (
            f"{operation} came too late for a patched layer's logits, which are computed when read:"
        )
        changed = (
            f"{start} the weight, or another tensor that they depend on, has since been changed in"
            " place, as by an optimizer's step. Read them before that, or keep logits.detach();"
            " both cost the time of computing them"
        )
        for tensor, version, column in self.noted:
            if tensor.numel() and not tensor.untyped_storage().nbytes():
                raise TooLateError(
                    f"{start} its weight has since been freed. Under FSDP, leave the layer in the"
                    " root's group, or give its group reshard_after_forward=False"
                )
            if version_of(tensor) != version:
                raise TooLateError(changed)
            if column is not None:
                now = _first_column(tensor)
                if (now.shape, now.dtype, now.device) != (
                    column.shape,
                    column.dtype,
                    column.device,
                ):
                    raise TooLateError(changed)
                counts.append((_bits(now) != _bits(column)).sum())
        found = _read([*counts, *([] if wanted is None else [wanted])])
        if any(found[: len(counts)]):
            raise TooLateError(changed)
        return 0 if wanted is None else found[-1]


def _read(counts: list[Tensor]) -> list[int]:
    return torch.stack([each.to(counts[0].device) for each in counts]).tolist() if counts else []


def _bits(values: Tensor) -> Tensor:
    """By which a NaN equals itself."""
    return values.view(
        {2: torch.int16, 4: torch.int32, 8: torch.int64}.get(values.itemsize, torch.int8)
    )


def _first_column(parameter: Tensor) -> Tensor:
    return parameter.detach()[:, 0] if parameter.dim() == 2 else parameter.detach()
