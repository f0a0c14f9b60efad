"""The losses' terms and gradients, and the largest logits. See plain/loss.py for their meaning."""

import struct
from typing import NamedTuple

import torch
from torch import Tensor, float32, float64, int64

from ..problem import Problem, Terms
from . import rows
from .library import address, bfloat16_arithmetic, call, count_from, kernel
from .memory import recycled


class _Packed(NamedTuple):
    struct: bytes
    held: list[Tensor | None]  # the struct points into these, some of which are copies


def _pack(p: Problem) -> _Packed:
    (size, d), (count, targets), (groups, n, m) = p.weight.shape, p.target.shape, p.sample
    hidden = p.hidden if p.hidden.dtype is float32 else p.hidden.float()
    arrays = [
        (hidden, float32, count * d),
        (p.target, int64, count * targets),
        (p.left_out, int64, count * targets),
        (p.ids, int64, groups * m),
        (p.order, int64, groups * n),
        (p.padding, torch.bool, count * targets),
        (p.counts, float64, groups * m),
        (p.target_counts, float64, count * targets),
    ]
    held = [None if array is None else array.contiguous() for array, _, _ in arrays]
    first, *others = [address(a, *rest) for a, (_, *rest) in zip(held, arrays, strict=True)]
    packed = struct.pack(
        "6q3P3q7Pd2q",
        *(count, d, size, targets, groups, m),
        first,
        address(p.weight, float32, size * d, strided=True),
        address(p.bias, float32, size, strided=True),
        *p.weight.stride(),
        0 if p.bias is None else p.bias.stride(0),
        *others,
        p.temperature,
        p.every_row,
        bfloat16_arithmetic(kernel()) if p.dtype is torch.bfloat16 else 0,
    )
    return _Packed(packed, held)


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
    (count, targets), (d, new) = p.target.shape, (p.weight.shape[1], p.weight.new_empty)
    terms = Terms(
        new(count, 1),
        new(count, targets),
        recycled(p.weight, "rest slopes", count, d) if slopes else None,
        recycled(p.weight, "logit slopes", count, targets, d) if slopes else None,
        recycled(p.weight, "kept", kept_size(p)) if keep else None,
    )
    packed = _pack(p)
    call("forward", packed.struct, _pack_terms(p, terms))
    return terms


def _room_for_gradients(p: Problem) -> tuple[tuple[Tensor, Tensor, Tensor], bytes]:
    """Ids, with one place to spare for their count, and rows of the weight and of the bias."""
    size, d = p.weight.shape
    room = size if p.ids is None else min(size, p.ids.numel() + p.target.numel())
    ids = p.target.new_empty(1 if p.ids is None else room + 1)
    weight = recycled(p.weight, "table" if p.ids is None else "rows", room, d)
    bias = weight.new_empty(room)
    packed = struct.pack("3Pq", ids.data_ptr(), weight.data_ptr(), bias.data_ptr(), room)
    return (ids, weight, bias), packed


def backward(
    p: Problem, terms: Terms, grad_rest: Tensor, grad_logits: Tensor, sparse: bool
) -> tuple[Tensor, Tensor]:
    packed, ((ids, weight, bias), out) = _pack(p), _room_for_gradients(p)
    grad_rest, grad_logits = grad_rest.contiguous(), grad_logits.contiguous()
    count = count_from(
        "backward",
        packed.struct,
        _pack_terms(p, terms),
        address(grad_rest, float32, len(p.target)),
        address(grad_logits, float32, p.target.numel()),
        out,
    )
    if p.ids is None:
        return weight, bias
    return (
        rows.as_gradient(p.weight, ids[:count], weight[:count], sparse),
        rows.as_gradient(p.weight, ids[:count].clone(), bias[:count], sparse),
    )


def fused(
    p: Problem, target_joins: bool, weights: Tensor | None, mean: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The reduced loss and its gradients: the input's, and ids with the weight's and bias's rows.

    The last of the ids is how many of the rows are in use.
    """
    packed, ((ids, weight, bias), out) = _pack(p), _room_for_gradients(p)
    loss, hidden = bias.new_empty(()), recycled(p.weight, "hidden", *p.hidden.shape)
    pointers = address(weights, float32, p.target.numel()), loss.data_ptr(), hidden.data_ptr()
    formula = struct.pack("2q3P", target_joins, mean, *pointers)
    call("fused", packed.struct, formula, out, ids.data_ptr() + 8 * (ids.numel() - 1))
    return loss, hidden, ids, weight, bias


def top(p: Problem, k: int) -> tuple[Tensor, Tensor, Tensor]:
    packed, count = _pack(p), len(p.hidden)
    out = p.weight.new_empty(count, k), p.target.new_empty(count, k), p.weight.new_empty(count, 1)
    call("top", packed.struct, struct.pack("q", k), *(each.data_ptr() for each in out))
    return out
