"""Notices when the model that a layer was made from puts a table of another size in its place.

Transformers' ``resize_token_embeddings`` can do that, and the layer would still train the old one.
"""

import weakref
from typing import Any

from torch import nn

_LAYERS: weakref.WeakKeyDictionary[nn.Module, weakref.WeakSet[Any]] = weakref.WeakKeyDictionary()


def watch(linear: nn.Linear, layer: nn.Module) -> None:
    """The layer's ``_outgrown`` will be the shape of a table that has replaced its own."""
    _LAYERS.setdefault(linear, weakref.WeakSet()).add(layer)


def _on_parameter(module: nn.Module, name: str, new: nn.Parameter | None) -> None:
    if (
        name == "weight"
        and new is not None
        and new.dim() == 2
        and _LAYERS
        and isinstance(module, nn.Linear)
    ):
        for layer in _LAYERS.get(module, ()):
            layer._outgrown = None if new.shape == layer.weight.shape else tuple(new.shape)


def _on_module(parent: nn.Module, name: str, new: nn.Module | None) -> None:
    old = parent._modules.get(name)
    if isinstance(old, nn.Linear) and isinstance(new, nn.Linear) and old in _LAYERS:
        _LAYERS[new] = _LAYERS[old]
        _on_parameter(new, "weight", new.weight)  # type: ignore[arg-type]


nn.modules.module.register_module_parameter_registration_hook(_on_parameter)
nn.modules.module.register_module_module_registration_hook(_on_module)
