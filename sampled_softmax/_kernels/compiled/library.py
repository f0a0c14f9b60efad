"""Finds, loads and calls the library that this processor can run."""

import builtins
import ctypes
import functools
import threading
import warnings
from typing import Any

import torch
from torch import Tensor

from ..._torch.private import extension_file
from ..setting import VARIABLE, forced
from . import build

_NOT_BUILT = (
    "is not built. To get it, install GCC or Clang, and then this package again, with pip's"
    " --force-reinstall --no-deps --no-cache-dir"
)
_OF_TORCH = "torch_parallel_for torch_get_num_threads"  # as in Host, in host.h
_OF_PYTHON = (
    "PyEval_SaveThread PyEval_RestoreThread PyThread_get_thread_ident PyErr_CheckSignals"
    " PyErr_Occurred PyErr_Format PyDict_GetItemString PyDict_GetItem PyDict_Size PyDict_Next"
    " PyUnicode_CompareWithASCIIString PyUnicode_InternFromString PyObject_CallMethodObjArgs"
    " PyObject_Type PyFloat_AsDouble Py_DecRef"
)


def name_on(device: torch.device) -> str | None:
    return _target(forced()) if device.type == "cpu" else None


def takes(*tensors: Tensor | None, dtype: torch.dtype = torch.float32) -> bool:
    """Whether these are on the CPU and of its dtype, and it has been built."""
    for each in tensors:
        if each is not None and not (each.dtype is dtype and each.is_cpu):
            return False
    if _target(forced()) is None:
        say_if_it_is_missing()
        return False
    return True


def takes_as_they_lie(*tensors: Tensor) -> bool:
    """Where it cannot work on a copy."""
    return takes(*tensors) and all(each.is_contiguous() and not each.is_neg() for each in tensors)


@functools.cache
def _target(name: str) -> str | None:
    targets, cause = available()
    if name not in build.TARGETS:
        return targets[0] if targets else None
    if name not in targets:
        raise RuntimeError(f"{VARIABLE} asks for the {name} kernel, which {cause}")
    return name


@functools.cache
def available() -> tuple[tuple[str, ...], str]:
    """The kernels that can run here, fastest first, and why any other cannot."""
    if not (build.HERE / build.library_name("portable")).exists():
        return (), _NOT_BUILT
    try:
        targets = build.TARGETS[: load("portable").ss_level() + 1][::-1]
        load(targets[0])
    except (OSError, AttributeError, ValueError) as error:  # a missing symbol, another capsule
        return (), f"failed to load: {error}"
    return targets, "this processor lacks"


@functools.cache
def say_if_it_is_missing() -> None:
    if not forced():
        warnings.warn(
            "sampled-softmax has no compiled kernel here, so it runs on torch's operators, which is"
            f" slower on a CPU. The kernel {available()[1]}. {VARIABLE}=torch silences this.",
            stacklevel=1,
        )


@functools.cache
def load(target: str) -> ctypes.CDLL:
    """The kernel lets go of the interpreter itself, so that it can ask for Ctrl-C."""
    library = ctypes.PyDLL(str(build.HERE / build.library_name(target)))
    torch_library = ctypes.CDLL(extension_file())  # a search goes on into what it links to
    functions = [torch_library[name] for name in _OF_TORCH.split()]
    functions += [ctypes.pythonapi[name] for name in _OF_PYTHON.split()]
    host: list[Any] = [ctypes.cast(each, ctypes.c_void_p) for each in functions]
    host += map(id, (None, True, Tensor, vars(builtins)))
    host += _dlpack(), threading.main_thread().ident
    library.ss_use_host((ctypes.c_void_p * len(host))(*host))
    return library


def bfloat16_arithmetic() -> int:
    return _bfloat16_arithmetic(_target(forced()))


@functools.cache
def _bfloat16_arithmetic(target: str) -> int:
    return int(load(target).ss_bfloat16())


def _dlpack() -> int:
    """The address of the functions by which the kernel reads a tensor."""
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    open_capsule = signature(("PyCapsule_GetPointer", ctypes.pythonapi))
    address: int = open_capsule(Tensor.__dlpack_c_exchange_api__, b"dlpack_exchange_api")
    major = ctypes.c_uint32.from_address(address).value
    if major != 1:
        raise OSError(f"it needs version 1 of DLPack, and torch has version {major}")
    return address


def call(name: str, **arguments: Any) -> int:
    """source/interface.h says what each call takes, and what it returns."""
    result: int = getattr(load(_target(forced())), "ss_" + name)(ctypes.py_object(arguments))
    return result
