"""A proposal's entries in a state dict."""

from typing import Any, Self

import torch
from torch import Tensor

from .buffers import ProtectedBuffers

FORMAT = 1


class VersionedBuffers(ProtectedBuffers):
    """Buffers with a format number. They load all together or not at all."""

    def __init__(self) -> None:
        super().__init__()
        self.register_table("format", torch.tensor(FORMAT, device="cpu"))

    def _bring_up_to_date(self) -> None:
        """Called before the buffers are saved, and before others are loaded."""

    def _on_replication(self) -> None:
        """Called before ``nn.DataParallel`` makes a replica, whose new buffers it throws away."""

    def _replicate_for_data_parallel(self) -> Self:
        self._on_replication()
        return super()._replicate_for_data_parallel()  # type: ignore[no-untyped-call, no-any-return]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._bring_up_to_date()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Whatever an average of models, or a loader that did not find it, has left in the buffer
        destination[prefix + "format"] = torch.tensor(FORMAT, device=self._device)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        self._bring_up_to_date()
        present = {prefix + name: each for name, each in self._protected().items()}
        found = {key: state_dict[key] for key in present if key in state_dict}
        errors = _faults(present, found, prefix) if found else []  # an nn.Linear's has none of them
        taken = (
            {} if errors else {key: value.to(present[key].dtype) for key, value in found.items()}
        )
        rest = {key: value for key, value in state_dict.items() if key not in present}
        missing: list[str] = []
        super()._load_from_state_dict(
            rest | taken, prefix, local_metadata, strict, missing, unexpected_keys, error_msgs
        )
        missing_keys += [key for key in missing if key not in present]
        error_msgs += errors


def _faults(present: dict[str, Tensor], found: dict[str, Tensor], prefix: str) -> list[str]:
    if int(found.get(prefix + "format", 0)) > FORMAT:
        return [f"{prefix}format is newer than {FORMAT}: upgrade sampled-softmax"]
    faults = [f"{key} is missing" for key in present if key not in found]
    for key, value in found.items():
        if value.shape != present[key].shape:
            faults.append(
                f"{key} has shape {tuple(value.shape)}, expected {tuple(present[key].shape)}"
            )
        if value.is_floating_point() and value.itemsize < min(4, present[key].itemsize):
            faults.append(f"{key} was rounded to {value.dtype}: leave out the {prefix}* entries")
    return faults
