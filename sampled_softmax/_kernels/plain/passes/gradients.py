"""The passes that go over rows, and not over logits."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...._core import scorer
from ...records import LOWEST, Reduction
from ...tiled.passes import Entries
from ...tiled.tiles import parts


def losses(
    r: Reduction, valid: Tensor, rows: slice, log_sum: Tensor, target_logits: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    shares = valid if r.loss_weights is None else r.loss_weights.to(log_sum.dtype) * valid
    if r.mean:
        total = shares.sum(dtype=log_sum.dtype)
        shares = shares / total
    margins, shares, counted = log_sum - target_logits[rows], shares[rows], valid[rows]
    shares = shares.to(margins.dtype)
    if r.target_joins:
        values = F.softplus(margins, threshold=40)
        grads = torch.ops.aten.softplus_backward(shares, margins, 1, 40)  # shares × sigmoid
    else:  # with no candidate, the target alone gives loss 0
        counted = counted & ~(log_sum < LOWEST / 2)
        values, grads = margins, shares
    values, grads = values.where(counted, counted), grads.where(counted, counted)  # False is the 0
    return values.flatten() @ shares.flatten(), grads, -grads


def weighted_sums(vectors: Tensor, slots: Tensor, weights: Tensor) -> Tensor:
    groups, m, _ = vectors.shape
    if groups > 1:
        starts = torch.arange(0, groups * m, m, device=slots.device)
        slots = (slots.view(groups, -1) + starts[:, None]).view(slots.shape)
    each = weights.to(vectors.dtype)
    sums = F.embedding_bag(slots, vectors.flatten(0, 1), mode="sum", per_sample_weights=each)
    return sums.to(weights.dtype)


def input_gradient(means: Tensor, factors: Tensor | None, vectors: Tensor, e: Entries) -> Tensor:
    grad = means if factors is None else factors * means
    for t in range(vectors.shape[1]):
        grad = torch.addcmul(grad, e.grads[:, t, None], vectors[:, t])
    return grad if e.scale is None else grad.mul_(e.scale)


def add_entries(weight: Tensor, bias: Tensor | None, places: Tensor, e: Entries) -> None:
    (count, each), d = e.grads.shape, e.hidden.shape[1]
    # There may be many entries for each row, but not beside shared ones.
    for rows in parts(weight, count, each * d) if e.shared is None else [slice(None)]:
        where = places.view(count, each)[rows].flatten() if e.shared is None else places
        vectors, biases = e._replace(grads=e.grads[rows], hidden=e.hidden[rows]).written_out()
        weight.index_add_(0, where, vectors)
        if bias is not None:
            bias.index_add_(0, where, biases.to(bias.dtype))
        del vectors


def numbered(ids: Tensor, room: int, spare: Tensor) -> tuple[Tensor, Tensor]:
    (ordered, order), turns = ids.sort(), torch.arange(room, device=ids.device)
    counts = (ordered.diff(prepend=ordered.new_full((1,), -1)) > 0).cumsum(0)
    firsts = torch.searchsorted(counts[:-1], turns % counts[-1].clamp(min=1), right=True)
    distinct = ordered[firsts].where(counts[-1] > 0, spare[turns % len(spare)])
    places = (counts - 1).where(counts > 0, order % room)
    return distinct, torch.empty_like(order).scatter_(0, order, places)


def undo_unit(grad: Tensor, vectors: Tensor, ids: Tensor | None) -> Tensor:
    used = grad.any(1, True)
    return scorer.undo_unit(grad, (vectors if ids is None else vectors[ids]).where(used, used))
