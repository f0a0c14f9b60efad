"""What the module that owns a parameter says about it, for code that is given only parameters."""

import weakref
from collections.abc import Iterable
from typing import Any

from torch import nn


class MayBeSparse(nn.Module):
    """A module whose option ``sparse`` means what ``nn.Embedding``'s does."""

    sparse: bool


_TABLE_MODULES = (MayBeSparse, nn.Embedding, nn.EmbeddingBag)
LAYERS: weakref.WeakSet[MayBeSparse] = weakref.WeakSet()  # all of ours that are alive
# Each with those of its parameters that already tell the other ranks of an overflow
SHARDED_LAYERS: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()


def sharded_parameters() -> dict[int, Any]:
    """The layer of each parameter that is one rank's shard, by the parameter's ``id``."""
    layers = SHARDED_LAYERS or ()  # every clip asks, and a weak dictionary is slow to walk
    return {id(p): layer for layer in layers for p in layer.parameters(recurse=False)}


def sparse_parameters(modules: Iterable[nn.Module]) -> set[int]:
    """The ``id`` of each parameter whose every module has ``sparse=True``."""
    sparse = set[int]()
    dense = set[int]()
    for module in modules:
        is_sparse = isinstance(module, _TABLE_MODULES) and getattr(module, "sparse", False)
        (sparse if is_sparse else dense).update(map(id, module.parameters(recurse=False)))
    return sparse - dense
