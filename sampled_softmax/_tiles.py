"""The costly part of every loss, sampled or exact, one tile of logits at a time.

For each row, ``log_rest`` is the log of Σ u_c / e_c over the candidates that are not among the
row's targets. ``forward`` computes it, and ``backward`` its gradients and the targets' logits'.

Shapes: G groups of n rows of width d, m candidates a group (V when exact), T targets a row.
Exponentials are in base 2: on the CPU ``exp2`` is several times as fast as ``exp``, and a hundred
times as fast where the result underflows.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._batch import sum_dtype
from ._matmul import product, weighted_sums

LOG2_E = math.log2(math.e)
_LOWEST = -1e30  # stands for the log of an empty sum; -inf would make gradients NaN

# glibc gives freed memory back to the system, and a step then spends a third of its time faulting
# it in again, until the process has once freed a block this large. The block is never touched.
torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


class Operands(NamedTuple):
    hidden: Tensor  # (G, n, d)
    vectors: Tensor  # (G, m, d), the candidates' rows of the weight
    offsets: Tensor | None  # (G, m), the bias − temperature · log e
    target_vectors: Tensor  # (G, n, T, d)
    hits: Tensor  # (G, n, T), the target's slot among the candidates, or −1
    temperature: float
    dtype: torch.dtype  # of the matmuls


class Tile(NamedTuple):
    groups: slice
    rows: slice
    slots: slice


def _part(tensor: Tensor, groups: slice, within: slice) -> Tensor:
    """``tensor[groups, within]``. Most steps have one tile, and views are not free."""
    whole = (groups.stop - groups.start, within.stop - within.start) == tensor.shape[:2]
    return tensor if whole else tensor[groups, within]


def tile_size(tensor: Tensor) -> int:
    """Logits in a tile: few enough for a CPU's cache, or enough to keep an accelerator busy."""
    return 1 << 20 if tensor.is_cpu else 1 << 25


def worth_keeping(hidden: Tensor, m: int) -> bool:
    """Whether the backward pass should get the tiles, or compute them again to bound memory."""
    return hidden.shape[0] * hidden.shape[1] * m <= 16 * tile_size(hidden)


def plan(o: Operands) -> list[Tile]:
    (groups, n, _), m, size = o.hidden.shape, o.vectors.shape[1], tile_size(o.hidden)
    rows = max(1, min(n, 2 * math.isqrt(size)))
    slots = min(m, 1 << (size // rows).bit_length() - 1) if rows * m > size else m
    cuts = (
        [slice(start, min(start + step, end)) for start in range(0, end, step)]
        for end, step in ((groups, max(1, size // (rows * slots))), (n, rows), (m, slots))
    )
    return [Tile(*tile) for tile in itertools.product(*cuts)]


def forward(o: Operands, keep: bool) -> tuple[Tensor, list[Tensor]]:
    """``log_rest`` in base 2, (G, n, 1), and each tile's u and shift if they are to be kept."""
    log2_rest = o.hidden.new_empty((*o.hidden.shape[:2], 1), dtype=sum_dtype(o.dtype))
    hidden, kept = o.hidden.to(o.dtype), []
    for tile in plan(o):
        u, shift = _exponentials(
            o, tile, hidden, _part(o.vectors, tile.groups, tile.slots).to(o.dtype)
        )
        # A row's largest entry is 1, so the clamp only touches rows with no candidate.
        part = u.sum(2, keepdim=True).clamp_(min=0.5).log2_()
        total = _part(log2_rest, tile.groups, tile.rows)
        if tile.slots.start:
            torch.logaddexp2(total, part.add_(shift), out=total)
        else:
            torch.add(part, shift, out=total)
        if keep:
            kept += [u.to(o.dtype), shift]
    return log2_rest, kept


def backward(
    o: Operands,
    log2_rest: Tensor,
    kept: list[Tensor],
    grad_rest: Tensor,
    grad_logits: Tensor,
    needs_hidden: bool,
    needs_table: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Gradients of the hidden states, and of the weight's and the bias's rows that took part.

    The rows are the G·m candidates followed by the G·n·T targets. What is not needed is empty.
    """
    groups, m, d = o.vectors.shape
    if o.temperature != 1:
        grad_rest, grad_logits = grad_rest / o.temperature, grad_logits / o.temperature
    cut, count = groups * m, (groups * m + grad_logits.numel()) * needs_table
    tiles, pulls = plan(o), grad_logits.unsqueeze(3)
    grad_weight, grad_bias = log2_rest.new_empty(count, d), log2_rest.new_empty(count)
    if needs_table:
        torch.mul(pulls, o.hidden.unsqueeze(2), out=grad_weight[cut:].view(o.target_vectors.shape))
        grad_bias[cut:] = grad_logits.flatten()
        sums, totals = grad_weight[:cut].view(groups, m, d), grad_bias[:cut].view(groups, m)
        if not tiles:
            torch._foreach_zero_([sums, totals])
    grad_hidden = o.target_vectors * pulls if needs_hidden else log2_rest.new_empty(0, 0, 1, 0)
    grad_hidden = grad_hidden.squeeze(2) if grad_hidden.shape[2] == 1 else grad_hidden.sum(2)

    hidden = o.hidden if kept else o.hidden.to(o.dtype)
    for index, tile in enumerate(tiles):
        rows, slots = (tile.groups, tile.rows), (tile.groups, tile.slots)
        vectors = _part(o.vectors, *slots).to(o.dtype)
        u, shift = kept[2 * index : 2 * index + 2] or _exponentials(o, tile, hidden, vectors)
        # The logits' gradient is scale · u. The scale goes on the narrow operands instead.
        u, scale = (
            u.to(o.dtype),
            (shift - _part(log2_rest, *rows)).exp2_().mul_(_part(grad_rest, *rows)),
        )
        if needs_hidden:
            _part(grad_hidden, *rows).addcmul_(product(u, vectors), scale)
        if needs_table:
            places = [_part(sums, *slots), _part(totals, *slots)]
            parts = [torch.empty_like(each) for each in places] if tile.rows.start else places
            weighted_sums(u, scale, _part(o.hidden, *rows), *parts)
            if parts is not places:
                torch._foreach_add_(places, parts)
    return grad_hidden, grad_weight, grad_bias


def _exponentials(
    o: Operands, tile: Tile, hidden: Tensor, vectors: Tensor
) -> tuple[Tensor, Tensor]:
    """u and shift with u · 2^shift = u_c / e_c, and 0 where a candidate is the row's target."""
    hidden = _part(hidden, tile.groups, tile.rows)
    offsets = None if o.offsets is None else _part(o.offsets, tile.groups, tile.slots)
    if o.dtype == sum_dtype(o.dtype):
        logits = product(hidden, vectors.mT, offsets)
    else:
        logits = product(hidden, vectors.mT).float()
        if offsets is not None:
            logits += offsets.unsqueeze(1)

    hits = _part(o.hits, tile.groups, tile.rows)
    hits = hits - tile.slots.start if tile.slots.start else hits
    nearest = hits.clamp(0, logits.shape[2] - 1)
    logits.scatter_add_(2, nearest, (nearest != hits).to(logits.dtype).log2_())  # 0 or −inf

    to_base2 = LOG2_E / o.temperature
    shift = logits.amax(2, keepdim=True).mul_(to_base2).clamp_(min=_LOWEST)
    return torch.add(-shift, logits, alpha=to_base2, out=logits).exp2_(), shift
