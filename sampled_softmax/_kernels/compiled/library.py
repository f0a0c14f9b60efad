"""Finds and loads the library that this processor can run."""

import ctypes
import functools
import os
import threading
import warnings
from typing import Any

from ..._torch.private import extension_file
from . import build

VARIABLE = "SAMPLED_SOFTMAX_KERNEL"
_NOT_BUILT = (
    "is not built. To get it, install GCC or Clang, and then this package again, with pip's"
    " --force-reinstall --no-deps --no-cache-dir"
)
_OF_TORCH = "torch_parallel_for torch_get_num_threads"  # as in Host, in runtime.h
_OF_PYTHON = "PyEval_SaveThread PyEval_RestoreThread PyErr_CheckSignals PyThread_get_thread_ident"


@functools.cache
def kernel() -> str:
    """What runs a float32 step on the CPU: "avx512", "avx2", "portable" or "torch".

    The variable ``SAMPLED_SOFTMAX_KERNEL``, which is read once, forces one of those. One that this
    machine or this install lacks is an error.
    """
    forced, names = os.environ.get(VARIABLE, ""), (*build.TARGETS[::-1], "torch")
    if forced and forced not in names:
        raise ValueError(f"{VARIABLE} must be one of {', '.join(names)}, got {forced!r}")
    if forced == "torch":
        return forced
    targets, cause = available()
    if forced and forced not in targets:
        raise RuntimeError(f"{VARIABLE} asks for the {forced} kernel, which {cause}")
    return forced or (*targets, "torch")[0]


@functools.cache
def available() -> tuple[tuple[str, ...], str]:
    """The kernels that can run here, fastest first, and why any other cannot."""
    if not (build.HERE / build.library_name("portable")).exists():
        return (), _NOT_BUILT
    try:
        targets = build.TARGETS[: load("portable").ss_level() + 1][::-1]
        load(targets[0])
    except (OSError, AttributeError) as error:  # the latter, for a missing symbol
        return (), f"failed to load: {error}"
    return targets, "this processor lacks"


def is_in_use() -> bool:
    if kernel() == "torch" and not os.environ.get(VARIABLE):
        _say_that_it_is_missing()
    return kernel() != "torch"


@functools.cache
def _say_that_it_is_missing() -> None:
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
    host = [
        *(ctypes.cast(each, ctypes.c_void_p) for each in functions),
        threading.main_thread().ident,
    ]
    library.ss_use_host((ctypes.c_void_p * len(host))(*host))
    return library


@functools.cache
def bfloat16_arithmetic(target: str) -> int:
    return int(load(target).ss_bfloat16())


@functools.cache
def function(target: str, name: str) -> Any:
    found = load(target)["ss_" + name]
    found.restype = ctypes.c_char_p
    return found
