"""Tensors that stand for Python objects, since an operator in compiled code takes only tensors."""

import weakref
from typing import Any

import torch
from torch import Tensor

_OBJECTS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def handle_of(thing: object) -> Tensor:
    _OBJECTS[id(thing)] = thing
    return torch.tensor(id(thing), device="cpu")


def from_handle(handle: Tensor) -> Any:
    return _OBJECTS[int(handle)]
