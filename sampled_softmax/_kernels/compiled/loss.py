"""The losses' terms and gradients, and the largest logits. See plain/loss.py for their meaning."""

import struct
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, float32, float64, from_numpy, int64

from ..problem import TENSORS, Problem, Terms
from .library import address, bfloat16_arithmetic, call, count_from, kernel
from .memory import fresh, recycled
from .rows import as_gradient


class TableRows(NamedTuple):
    ids: np.ndarray  # (1, U), distinct and sorted
    weight: Tensor  # (U, d)
    bias: Tensor  # (U,)


def _pack(p: Problem) -> tuple[bytes, list[Tensor | None]]:
    """The struct, and the arrays that it points into, some of which are copies."""
    (size, d), (count, targets), (groups, n, m) = p.weight.shape, p.target.shape, p.sample
    hidden = p.hidden if p.hidden.dtype is float32 else p.hidden.float()
    given: tuple[Any, ...] = hidden, *p[3:TENSORS]
    held = [None if each is None else each.contiguous() for each in given]
    each_target, each_slot = count * targets, groups * m
    dtypes = float32, int64, torch.bool, float64, int64, int64, float64, int64
    sizes = count * d, *[each_target] * 4, each_slot, each_slot, groups * n
    packed = struct.pack(
        "6q10P3qd2q",
        *(count, d, size, targets, groups, m),
        *map(address, held, dtypes, sizes),
        address(p.weight, float32, size * d, strided=True),
        address(p.bias, float32, size, strided=True),
        *p.weight.stride(),
        0 if p.bias is None else p.bias.stride(0),
        p.temperature,
        p.every_row,
        bfloat16_arithmetic(kernel()) if p.dtype is torch.bfloat16 else 0,
    )
    return packed, held


def _pack_terms(p: Problem, terms: Terms) -> bytes:
    (count, targets), d = p.target.shape, p.weight.shape[1]
    room = 0 if terms.kept is None else terms.kept.numel()
    sizes = (count, count * targets, count * d, count * targets * d, room)
    return struct.pack("5Pq", *map(address, terms[:5], [float32] * 5, sizes), room)


def kept_size(p: Problem) -> int:
    """Enough for rows and slots padded to 32, and a shift to every 96 slots."""
    groups, n, m = p.sample
    return groups * ((n + 31) // 32 * 32) * (m + m // 96 + 32)


def forward(p: Problem, slopes: bool, keep: bool) -> Terms:
    (count, targets), d, (packed, _held) = p.target.shape, p.weight.shape[1], _pack(p)
    terms = Terms(
        fresh((count, 1), np.float32),
        fresh((count, targets), np.float32),
        from_numpy(recycled(p.weight, "hidden", count, d)) if slopes else None,
        from_numpy(recycled(p.weight, "targets", count, targets, d)) if slopes else None,
        from_numpy(recycled(p.weight, "kept", kept_size(p))) if keep else None,
    )
    call("forward", packed, _pack_terms(p, terms))
    return terms


def _with_table_gradients(name: str, p: Problem, *arguments: int | bytes) -> TableRows:
    (size, d), (packed, _held) = p.weight.shape, _pack(p)
    room = size if p.ids is None else min(size, p.ids.numel() + p.target.numel())
    ids, bias = np.empty((1, 0 if p.ids is None else room), np.int64), np.empty(room, np.float32)
    weight = recycled(p.weight, "table" if p.ids is None else "rows", room, d)
    out = struct.pack("3Pq", *(from_numpy(each).data_ptr() for each in (ids, weight, bias)), room)
    count = count_from(name, packed, *arguments, out)
    return TableRows(ids[:, :count], from_numpy(weight[:count]), from_numpy(bias[:count]))


def backward(
    p: Problem, terms: Terms, grad_rest: Tensor, grad_logits: Tensor, sparse: bool
) -> tuple[Tensor, Tensor]:
    grads, sizes = (
        (grad_rest.contiguous(), grad_logits.contiguous()),
        (len(p.target), p.target.numel()),
    )
    pointers = map(address, grads, (float32, float32), sizes)
    ids, weight, bias = _with_table_gradients("backward", p, _pack_terms(p, terms), *pointers)
    if p.ids is None:
        return weight, bias
    return as_gradient(p.weight, ids, weight, sparse), as_gradient(p.weight, ids, bias, sparse)


def fused(
    p: Problem, target_joins: bool, weights: Tensor | None, mean: bool
) -> tuple[Tensor, Tensor, TableRows]:
    """The reduced loss, the input's gradient and the table's."""
    loss = p.weight.new_empty(())  # the caller's, so from torch's own allocator
    hidden = from_numpy(recycled(p.weight, "hidden", *p.hidden.shape))
    pointers = address(weights, float32, p.target.numel()), loss.data_ptr(), hidden.data_ptr()
    formula = struct.pack("2q3P", target_joins, mean, *pointers)
    return loss, hidden, _with_table_gradients("fused", p, formula)


def top(p: Problem, k: int) -> tuple[Tensor, Tensor, Tensor]:
    (packed, _held), count = _pack(p), len(p.hidden)
    out = p.weight.new_empty(count, k), p.target.new_empty(count, k), p.weight.new_empty(count, 1)
    call("top", packed, struct.pack("q", k), *(each.data_ptr() for each in out))
    return out
