"""Finds the library that this processor can run, and calls it."""

import contextlib
import ctypes
import functools
import os
from typing import Any

import torch
from torch import Tensor

from . import build

VARIABLE = "SAMPLED_SOFTMAX_KERNEL"
HOW_TO_GET = (
    "install GCC or Clang, and then this package again, with pip's"
    " --force-reinstall --no-deps --no-cache-dir"
)
_ERRORS = {each.__name__: each for each in (ValueError, IndexError, MemoryError, RuntimeError)}


@functools.cache
def kernel() -> str:
    """What runs a float32 step on the CPU: "avx512", "avx2", "portable" or "torch".

    The variable ``SAMPLED_SOFTMAX_KERNEL``, which is read once, forces one of those. One that this
    machine or this install lacks is an error.
    """
    forced = os.environ.get(VARIABLE, "")
    names = (*build.TARGETS[::-1], "torch")
    if forced and forced not in names:
        raise ValueError(f"{VARIABLE} must be one of {', '.join(names)}, got {forced!r}")
    if forced == "torch":
        return forced
    if forced and forced not in available():
        cause = "this processor lacks" if available() else f"is not built: {HOW_TO_GET}"
        raise RuntimeError(f"{VARIABLE} asks for the {forced} kernel, which {cause}")
    return forced or (*available(), "torch")[0]


@functools.cache
def available() -> tuple[str, ...]:
    """The kernels that can run here, fastest first."""
    with contextlib.suppress(OSError):
        return build.TARGETS[: load("portable").ss_level() + 1][::-1]
    return ()


@functools.cache
def load(target: str) -> ctypes.CDLL:
    library = ctypes.CDLL(str(build.HERE / build.library_name(target)))
    torch_library = ctypes.CDLL(torch._C.__file__)  # a search goes on into what it links to
    library.ss_use_threads(torch_library.torch_parallel_for, torch_library.torch_get_num_threads)
    return library


@functools.cache
def bfloat16_arithmetic(target: str) -> int:
    return int(load(target).ss_bfloat16())


@functools.cache
def _function(target: str, name: str, arguments: int) -> Any:
    function = load(target)["ss_" + name]
    function.argtypes, function.restype = [ctypes.c_void_p] * arguments, ctypes.c_char_p
    return function


def call(name: str, *pointers: Any) -> None:
    """Every argument is an address, or a struct as the bytes that ``struct.pack`` gives."""
    if message := _function(kernel(), name, len(pointers))(*pointers):
        kind, _, cause = message.decode().partition(": ")
        raise _ERRORS[kind](cause)


def count_from(name: str, *pointers: Any) -> int:
    """Call a function whose last argument receives an integer."""
    result = ctypes.c_int64()
    call(name, *pointers, ctypes.byref(result))
    return result.value


def address(tensor: Tensor | None, dtype: torch.dtype, size: int, strided: bool = False) -> int:
    """Where a tensor's ``size`` numbers start, once it is certain that they are there."""
    if tensor is None:
        return 0
    if tensor.dtype is dtype and tensor.numel() == size and tensor.is_cpu:
        start = tensor.data_ptr()
        if (start or not size) and (strided or tensor.is_contiguous()):
            return start
    raise ValueError(
        f"the kernel needs {size} contiguous numbers of {dtype} in the CPU's memory, got"
        f" {tensor.dtype} of shape {tuple(tensor.shape)} on {tensor.device}"
    )
