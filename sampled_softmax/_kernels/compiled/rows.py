"""Sparse gradients: merging, clipping and applying them. See plain/rows.py for their meaning."""

import math
import struct

import numpy as np
import torch
from torch import Tensor, float32, from_numpy, int64

from .. import plain
from ..problem import RowStep
from .library import address, call, count_from
from .memory import fresh, recycled

_CPU = torch.device("cpu")


def _pack(ids: Tensor, values: Tensor, size: int) -> bytes:
    count, *row = values.shape
    width = math.prod(row)
    pointers = address(ids, int64, count), address(values, float32, count * width)
    return struct.pack("2P3q", *pointers, count, width, size)


def _sparse(ids: Tensor, values: Tensor, size: int) -> Tensor:
    shape = (size, *values.shape[1:])
    return torch.sparse_coo_tensor(
        ids, values, shape, check_invariants=False, is_coalesced=True, device=_CPU
    )


def as_gradient(table: Tensor, distinct: np.ndarray, values: Tensor, sparse: bool) -> Tensor:
    """The gradient of the table or of its bias, from the rows of distinct, sorted ids (1, U)."""
    size, ids = table.shape[0], from_numpy(distinct.copy())
    if sparse:
        return _sparse(ids, values, size)
    kind = "table" if values.dim() > 1 else "bias"
    dense = from_numpy(recycled(table, kind, size, *values.shape[1:]))
    call("spread", _pack(ids, values, size), dense.data_ptr())
    return dense


def merged(table: Tensor, grad: Tensor) -> Tensor:
    ids, values, size = grad._indices().contiguous(), grad._values().contiguous(), grad.shape[0]
    given = _pack(ids, values, size)
    if count_from("is_merged", given):  # autograd forgets that a gradient was coalesced
        return grad._coalesced_(True)
    distinct, rows = np.empty(ids.shape, np.int64), recycled(table, "merged", *values.shape)
    count = count_from("merge", given, _pack(from_numpy(distinct), from_numpy(rows), size))
    return _sparse(from_numpy(distinct[:, :count]), from_numpy(rows[:count]), size)


def clip(
    grads: list[Tensor], max_norm: float, norm_type: float, error_if_nonfinite: bool
) -> Tensor:
    if norm_type != 2 or error_if_nonfinite or not grads:
        return plain.clip(grads, max_norm, norm_type, error_if_nonfinite)
    count, sizes, norm = len(grads), [grad.numel() for grad in grads], fresh((), np.float32)
    arrays = struct.pack(f"{count}P", *map(address, grads, [float32] * count, sizes))
    sizes_packed, limit = struct.pack(f"{count + 1}q", count, *sizes), struct.pack("d", max_norm)
    call("clip", arrays, sizes_packed, limit, norm.data_ptr())
    torch.autograd.graph.increment_version(grads)
    return norm


def update_rows(grad: Tensor, s: RowStep) -> None:
    ids, values, size = grad._indices().contiguous(), grad._values().contiguous(), grad.shape[0]
    moment_width = s.moments.shape[-1]
    packed = struct.pack(
        "4Pq5d",
        address(s.table, float32, size * math.prod(values.shape[1:])),
        address(s.moments, float32, size * moment_width),
        address(s.last_step, int64, size),
        address(s.steps, int64, 1),
        moment_width,
        *s[4:],
    )
    call("update_rows", _pack(ids, values, size), packed)
    torch.autograd.graph.increment_version(s.table)
