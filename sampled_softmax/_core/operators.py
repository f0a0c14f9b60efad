"""Functions that ``torch.compile`` calls without tracing them.

An operator takes only tensors and numbers, so records cross as their fields, by name. Its results
are tensors whose shapes follow from the arguments', and an empty one stands for nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

Fields = dict[str, Any]
Record = TypeVar("Record", bound=NamedTuple)
Function = Callable[[Fields], list[Tensor]]

BATCH_AND_SCORER = (
    "Tensor hidden, Tensor target, Tensor valid, Tensor weight, Tensor? bias, float temperature,"
    " bool normalize, float? softcap, Tensor? excluded"
)


def operator(name: str, schema: str, run: Function, shapes: Function, *tags: torch.Tag) -> Function:
    """``shapes`` returns uninitialised results."""
    names, qualified = [each.split()[1] for each in schema.split(",")], f"sampled_softmax::{name}"

    def by_name(function: Function) -> Callable[..., list[Tensor]]:
        return lambda *values: function(dict(zip(names, values, strict=True)))

    torch.library.define(qualified, f"({schema}) -> Tensor[]", tags=tags)
    torch.library.impl(qualified, "default", by_name(run))
    torch.library.register_fake(qualified, by_name(shapes))
    call = getattr(torch.ops.sampled_softmax, name).default
    return lambda fields: call(*[fields[each] for each in names])


def record(kind: type[Record], fields: Fields) -> Record:
    """The named tuple of this kind, from those of the fields that it has."""
    return kind._make([fields.get(name) for name in kind._fields])
