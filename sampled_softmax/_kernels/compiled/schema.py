"""Calls the kernel by keyword, after checking each tensor against source/interface.h."""

import ctypes
import functools
import math
import re
import sys
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import build, library

_FIELD = re.compile(r"^ +(const )?(\w+)(\*?) ([^;]+);(?: +// \((.*)\)( or null)?)?", re.MULTILINE)
_NUMBERS = {"i64": ctypes.c_int64, "double": ctypes.c_double}
_DTYPES = {"i64": "int64", "int32_t": "int32", "float": "float32", "double": "float64"}
_ERRORS = {each.__name__: each for each in (ValueError, IndexError, MemoryError, RuntimeError)}


class _Array(NamedTuple):
    dtype: torch.dtype
    shape: list[str]
    optional: bool
    read_only: bool
    strided: bool


def _declarations(struct: str) -> str:
    """A struct's lines, after those of its bases."""
    header = (build.HERE / "source" / "interface.h").read_text("utf-8")
    ((bases, body),) = re.findall(rf"struct {struct} (?:: (.*) )?{{\n((?: .*\n)*)}};", header)
    return "".join([*map(_declarations, re.findall(r"\w+", bases)), body])


@functools.cache
def _schema(name: str) -> tuple[Any, dict[str, _Array]]:
    """A call's struct, and which of its fields are arrays."""
    declarations = _declarations(name.title().replace("_", ""))
    fields, arrays = list[tuple[str, Any]](), dict[str, _Array]()
    for const, kind, pointer, names, shape, optional in _FIELD.findall(declarations):
        for field, length in re.findall(r"(\w+)(?:\[(\d)\])?", names):
            number: Any = ctypes.c_void_p if pointer else _NUMBERS[kind]
            fields.append((sys.intern(field), number * int(length) if length else number))
        if pointer:
            dtype = getattr(torch, _DTYPES.get(kind, kind))
            flags = bool(optional), bool(const), f"{names}_strides" in declarations
            arrays[sys.intern(names)] = _Array(dtype, shape.split(", "), *flags)
    return type(name, (ctypes.Structure,), {"_fields_": fields, "__slots__": ()}), arrays


@functools.lru_cache(maxsize=4096)
def _sized(name: str, *shapes: tuple[str, torch.Size]) -> Any:
    """A struct that holds only the sizes, on which the arrays must agree."""
    (struct, arrays), given, sizes = _schema(name), dict(shapes), dict[str, int]()
    for field, array in arrays.items():
        if (shape := given.get(field)) is None:
            if not array.optional:
                raise ValueError(f"the kernel's {name} needs {field}")
            continue
        last = len(array.shape) - 1
        for dimension, size in zip(
            array.shape, (*shape[:last], math.prod(shape[last:])), strict=True
        ):
            if size != (
                int(dimension) if dimension.isdecimal() else sizes.setdefault(dimension, size)
            ):
                raise ValueError(f"the kernel got {field} of shape {tuple(shape)}, beside {sizes}")
    return struct(**sizes)


def call(name: str, **given: Any) -> Any:
    """Returns the call's struct, in which the kernel may have left a result."""
    (struct, arrays), values, shapes, held = _schema(name), {}, [], []
    for field, value in given.items():
        if value is None:
            continue
        if field not in arrays:
            values[field] = value
            continue
        dtype, _, _, read_only, strided = arrays[field]
        if strided or type(value) is not Tensor:
            value = value.detach()  # holds the storage, even if another thread sets `.data`
        if read_only and (value.is_neg() or not (strided or value.is_contiguous())):
            value = value.resolve_neg().contiguous()
        if strided:
            values[field + "_strides"] = value.stride()
        values[field] = address = value.data_ptr()
        usable = value.dtype is dtype and value.is_cpu and (read_only or value.is_contiguous())
        if not usable or (not address and value.numel()):
            kind = f"{value.dtype} on {value.device}"
            raise ValueError(f"the kernel needs {field} as {dtype} in the CPU's memory, got {kind}")
        shapes.append((field, value.shape))
        held.append(value)
    arguments = struct.from_buffer_copy(_sized(name, *shapes))
    arguments.__init__(**values)
    if message := library.function(library.kernel(), name)(ctypes.byref(arguments)):
        kind, _, cause = message.decode().partition(": ")
        raise _ERRORS[kind](cause)
    return arguments
