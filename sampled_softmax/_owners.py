"""What the module that owns a parameter says about it, for code that is given only parameters."""

import gc
import weakref
from typing import Any

from torch import nn


class MayBeSparse(nn.Module):
    """A module whose option ``sparse`` means what ``nn.Embedding``'s does."""

    sparse: bool


TABLE_MODULES = (MayBeSparse, nn.Embedding, nn.EmbeddingBag)
SHARDED_LAYERS: weakref.WeakSet[Any] = weakref.WeakSet()


def sharded_parameters() -> dict[int, Any]:
    """The layer of each parameter that is one rank's shard, by the parameter's ``id``."""
    layers = SHARDED_LAYERS or ()  # every clip asks, and a weak set is slow to walk
    return {id(p): layer for layer in layers for p in layer.parameters(recurse=False)}


def living_modules() -> list[nn.Module]:
    return [each for each in gc.get_objects() if issubclass(type(each), nn.Module)]


def sparse_parameters() -> set[int]:
    """The ``id`` of each parameter whose every table module has ``sparse=True``.

    A parameter does not know its modules, so this searches the heap. It is for one-off use.
    """
    verdicts: dict[int, bool] = {}
    for each in living_modules():
        if issubclass(type(each), TABLE_MODULES):
            for param in vars(each).get("_parameters", {}).values():
                verdicts[id(param)] = verdicts.get(id(param), True) and bool(
                    vars(each).get("sparse")
                )
    return {key for key, sparse in verdicts.items() if sparse}
