"""The losses' terms and gradients, and the rankings. See plain/ for their meaning."""

import math
import struct
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, float32, float64, from_numpy, int64

from ..problem import TENSORS, Filter, Problem, Terms
from .library import address, bfloat16_arithmetic, call, count_from, kernel
from .memory import fresh, recycled
from .rows import as_gradient

_DTYPES = (
    *(float32, int64, torch.bool),  # hidden, target, valid
    *(float64, int64),  # target_counts, left_out
    *(int64, float64, int64),  # ids, counts, order
    *(int64, float64, float32, int64),  # own_ids, own_counts, discounts, excluded
)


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
    own = 0 if p.own_ids is None else p.own_ids.shape[1]
    exclusions = 0 if p.excluded is None else len(p.excluded)
    sizes = count * d, *[count * targets] * 4, groups * m, groups * m, groups * n
    further = count * own, count * own, count * m, exclusions
    packed = struct.pack(
        "8q14P3q2d3q",
        *(count, d, size, targets, groups, m, own, exclusions),
        *map(address, held, _DTYPES, sizes + further),
        address(p.weight, float32, size * d, strided=True),
        address(p.bias, float32, size, strided=True),
        *p.weight.stride(),
        0 if p.bias is None else p.bias.stride(0),
        *(p.temperature, p.softcap or 0, p.normalize, p.every_row),
        bfloat16_arithmetic(kernel()) if p.dtype is torch.bfloat16 else 0,
    )
    return packed, held


def _pack_terms(p: Problem, terms: Terms) -> bytes:
    (count, targets), d = p.target.shape, p.weight.shape[1]
    room = 0 if terms.kept is None else terms.kept.numel()
    factors = math.prod(p.factors or (0,))
    sizes = (count, count * targets, count * d, count * targets * d, factors, room)
    return struct.pack("6Pq", *map(address, terms[:6], [float32] * 6, sizes), room)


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
        fresh(p.factors, np.float32) if p.factors else None,
        from_numpy(recycled(p.weight, "kept", kept_size(p))) if keep else None,
    )
    call("forward", packed, _pack_terms(p, terms))
    return terms


def _with_table_gradients(name: str, p: Problem, *arguments: int | bytes) -> TableRows:
    (size, d), (packed, _held) = p.weight.shape, _pack(p)
    room = (
        size if p.ids is None else min(size, p.ids.numel() + math.prod(p.factors or p.target.shape))
    )
    ids, bias = np.empty((1, 0 if p.ids is None else room), np.int64), np.empty(room, np.float32)
    weight = recycled(p.weight, "table" if p.ids is None else "rows", room, d)
    out = struct.pack("3Pq", *(from_numpy(each).data_ptr() for each in (ids, weight, bias)), room)
    count = count_from(name, packed, *arguments, out)
    return TableRows(ids[:, :count], from_numpy(weight[:count]), from_numpy(bias[:count]))


def backward(
    p: Problem, terms: Terms, grad_rest: Tensor, grad_logits: Tensor, sparse: bool
) -> tuple[Tensor, Tensor]:
    grads = grad_rest.contiguous(), grad_logits.contiguous()
    sizes = len(p.target), p.target.numel()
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


def _pack_filter(p: Problem, filter: Filter) -> bytes:
    width = 0 if filter.exclude is None else filter.exclude.shape[1]
    sizes = len(p.weight), len(p.hidden) * width
    return struct.pack("2Pq", *map(address, filter, (torch.bool, int64), sizes), width)


def top(p: Problem, filter: Filter, k: int) -> tuple[Tensor, Tensor, Tensor]:
    (packed, _held), count = _pack(p), len(p.hidden)
    out = p.weight.new_empty(count, k), p.target.new_empty(count, k), p.weight.new_empty(count, 1)
    pointers = (each.data_ptr() for each in out)
    call("top", packed, _pack_filter(p, filter), struct.pack("q", k), *pointers)
    return out


def rank(p: Problem, filter: Filter) -> Tensor:
    (packed, _held), ranks = _pack(p), p.target.new_empty(len(p.hidden))
    call("rank", packed, _pack_filter(p, filter), ranks.data_ptr())
    return ranks
