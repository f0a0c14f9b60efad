"""Large pages for large tables."""

import ctypes
import mmap
import sys

from torch import Tensor

_HUGE_PAGE = 1 << 21  # bytes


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
