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
Layouts = dict[str, tuple[tuple[int, ...], torch.dtype]]  # tensors' shapes and dtypes, by name

_TYPES: dict[Any, str] = {
    Tensor: "Tensor",
    float: "float",
    int: "int",
    bool: "bool",
    str: "str",
    torch.dtype: "ScalarType",
}
_TYPES |= {kind | None: f"{name}?" for kind, name in _TYPES.items()}


def schema_of(*records: type, optional: bool = False) -> str:
    """The records' fields as an operator's arguments, but for those that are records themselves."""
    return ", ".join(
        f"{_TYPES[kind | None if optional else kind]} {name}"
        for each in records
        for name, kind in each.__annotations__.items()
        if kind in _TYPES
    )


def operator(name: str, schema: str, run: Function, shapes: Function, *tags: torch.Tag) -> Function:
    """``shapes`` returns uninitialised results."""
    names, qualified = [each.split()[1] for each in schema.split(",")], f"sampled_softmax::{name}"

    def by_name(function: Function) -> Callable[..., list[Tensor]]:
        return lambda *values: function(dict(zip(names, values, strict=True)))

    torch.library.define(qualified, f"({schema}) -> Tensor[]", tags=tags)
    torch.library.impl(qualified, "default", by_name(lambda f: _unshared(run(f), f)))
    torch.library.register_fake(qualified, by_name(shapes))
    call = getattr(torch.ops.sampled_softmax, name).default
    return lambda fields: call(*[fields[each] for each in names])


def record(kind: type[Record], fields: Fields) -> Record:
    """The named tuple of this kind, from those of the fields that it has."""
    return kind._make([fields.get(name) for name in kind._fields])


def empty_like_layouts(tensor: Tensor, layouts: Layouts) -> list[Tensor]:
    return [tensor.new_empty(shape, dtype=dtype) for shape, dtype in layouts.values()]


def _unshared(results: list[Tensor], arguments: Fields) -> list[Tensor]:
    """The compiler takes each result for a contiguous tensor with memory of its own."""
    given = [x for each in arguments.values() for x in (each if type(each) is list else [each])]
    seen, own = {each.untyped_storage() for each in given if torch.is_tensor(each)}, []
    for each in results:
        is_shared = each.untyped_storage() in seen or each.storage_offset()
        seen.add(each.untyped_storage())
        own.append(each.contiguous().clone() if is_shared else each.contiguous())
    return own
