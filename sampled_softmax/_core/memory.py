"""Memory for large tables."""

import ctypes
import mmap
import sys
from typing import Any

import torch
from torch import Tensor

_HUGE_PAGE = 1 << 21  # bytes


def filled(shape: tuple[int, ...], value: Any, dtype: torch.dtype) -> Tensor:
    """With a number or an array, on the CPU, and without starting torch's threads.
    A process that has them cannot fork."""
    table = on_huge_pages(torch.empty(shape, dtype=dtype, device="cpu"))
    if type(table) is Tensor:  # a fake one has no values
        table.numpy()[...] = value
    return table


def on_huge_pages(table: Tensor) -> Tensor:
    """Ask Linux to back a new, untouched tensor with large pages.

    Rows are read at random, and with small pages nearly every one would miss the address cache.
    """
    on_linux = sys.platform == "linux" and type(table) is Tensor and table.is_cpu
    if on_linux and table.nbytes > 2 * _HUGE_PAGE:
        start = -(-table.data_ptr() // _HUGE_PAGE) * _HUGE_PAGE
        length = (table.data_ptr() + table.nbytes - start) // _HUGE_PAGE * _HUGE_PAGE
        madvise = ctypes.CDLL(None).madvise
        madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), mmap.MADV_HUGEPAGE)
    return table
