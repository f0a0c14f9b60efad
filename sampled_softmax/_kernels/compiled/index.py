"""Filing, and each row's own draws. See plain/index.py for their meaning."""

import struct

import numpy as np
import torch
from torch import Tensor, float32, float64, int32, int64

from ..problem import Codes, Index, Problem
from .library import address, call
from .memory import fresh


def file(vectors: Tensor, weights: Tensor, codes: Codes) -> tuple[Tensor, Tensor]:
    (count, d), (coarse, fine) = vectors.shape, codes.loads.shape
    out, cells = (fresh((count,), np.int64), fresh((count,), np.float32)), coarse * fine
    sizes = count * d, count, (coarse + fine + 1) * d, coarse, cells, (coarse + fine) * d, cells
    given = map(address, (vectors, weights, *codes), [float32] * 7, sizes)
    pointers = (each.data_ptr() for each in out)
    call("file", struct.pack("9P4q", *given, *pointers, count, d, coarse, fine))
    return out


def _pack(index: Index) -> bytes:
    (coarse, fine), d, size = index.masses.shape, index.centres.shape[1], len(index.cells)
    dtypes = float32, float32, float32, int32, float32, int32, int64, int64
    codes, cells = coarse + fine, coarse * fine
    sizes = codes * d, codes, cells, size, size, size, size + 1, 2 * cells + 2
    return struct.pack("8P4q", *map(address, index, dtypes, sizes), coarse, fine, d, size)


def draw_own(
    index: Index, expected: Tensor, uniform: Tensor, r: int, p: Problem
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    (count, targets), (groups, n, m), clusters = p.target.shape, p.sample, len(expected)
    given = p.hidden.float(), uniform, expected, p.target, p.valid, p.ids, p.order
    held = [None if each is None else each.contiguous() for each in given]
    dtypes = float32, float64, float64, int64, torch.bool, int64, int64
    sizes = count * index.centres.shape[1], 2 * count, clusters * len(index.cells)
    further = count * targets, count * targets, groups * m, groups * n
    out = (
        fresh((count, r), np.int64),
        fresh((count, r), np.float64),
        fresh((count, targets), np.float64),
        fresh((count, m), np.float32),
    )
    packed = struct.pack(
        "7P6q4P",
        *map(address, held, dtypes, sizes + further),
        *(count, targets, groups, m, clusters, r),
        *(each.data_ptr() for each in out),
    )
    call("draw_own", _pack(index), packed)
    return out
