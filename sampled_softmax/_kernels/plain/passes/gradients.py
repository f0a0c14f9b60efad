"""The passes that go over rows, and not over logits."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...._core import scorer
from ...._core.devices import finest_dtype
from ...records import LOWEST, Reduction
from ...tiled.passes import Entries, Kept, RowLosses

_LINEAR_FROM = 40  # where softplus(x) is x, even in float64


def losses(
    reduction: Reduction, valid: Tensor, rows: slice, log_sum: Tensor, target_logits: Tensor
) -> RowLosses:
    shares = valid
    if reduction.loss_weights is not None:
        shares = reduction.loss_weights.to(log_sum.dtype) * valid
    if reduction.mean:
        shares = shares / shares.sum(dtype=log_sum.dtype)
    shares = shares[rows].to(log_sum.dtype)
    margins = log_sum - target_logits[rows]
    counted = valid[rows]

    if reduction.includes_target:
        values = F.softplus(margins, threshold=_LINEAR_FROM)
        # shares × sigmoid(margins), in one launch
        grads = torch.ops.aten.softplus_backward(shares, margins, 1, _LINEAR_FROM)
    else:
        counted = counted & ~(log_sum < LOWEST / 2)  # with no candidate, the loss is 0
        values = margins
        grads = shares
    # Where a row is not counted, its False is the 0. A number there would cost a launch.
    values = values.where(counted, counted)
    grads = grads.where(counted, counted)
    loss = values.flatten() @ shares.flatten()
    return RowLosses(loss=loss, grad_log_sum=grads, grad_target_logits=-grads)


def weighted_sums(vectors: Tensor, kept: Kept) -> Tensor:
    groups, in_group, _ = vectors.shape
    slots = kept.slots
    if groups > 1:
        starts = torch.arange(0, groups * in_group, in_group, device=slots.device)
        slots = (slots.view(groups, -1) + starts[:, None]).view(slots.shape)
    weights = kept.weights.to(vectors.dtype)
    sums = F.embedding_bag(slots, vectors.flatten(0, 1), mode="sum", per_sample_weights=weights)
    return sums.to(kept.weights.dtype)


def hidden_gradient(
    mean_vectors: Tensor, factors: Tensor | None, target_vectors: Tensor, targets: Entries
) -> Tensor:
    grad = mean_vectors if factors is None else factors * mean_vectors
    for t in range(target_vectors.shape[1]):
        grad = torch.addcmul(grad, targets.grads[:, t, None], target_vectors[:, t])
    return grad if targets.scale is None else grad.mul_(targets.scale)


def add_entries(weight: Tensor, bias: Tensor | None, places: Tensor, entries: Entries) -> None:
    of_weight, of_bias = entries.written_out()
    weight.index_add_(0, places, of_weight)
    if bias is not None:
        bias.index_add_(0, places, of_bias.to(bias.dtype))


def class_sums(
    places: Tensor, entries: Entries, count: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Each class is a bag of the rows that name it."""
    grads = entries.grads.flatten()
    if entries.scale is not None:
        grads = grads * entries.scale
    if not len(grads):
        return grads.new_zeros(count, entries.hidden.shape[1], dtype=dtype), grads.new_zeros(count)
    # Entries that add nothing are spread over all bags, since a long bag is slow on an accelerator.
    turns = torch.arange(len(grads), device=grads.device) % count
    sorted_places, order = torch.where(grads == 0, turns, places.flatten()).sort(stable=True)
    starts = torch.searchsorted(sorted_places, torch.arange(count, device=grads.device))
    grads = grads[order]

    # In float16 a small gradient would be lost before it is summed.
    summed = torch.bfloat16 if torch.bfloat16 in (dtype, entries.hidden.dtype) else grads.dtype
    weight = F.embedding_bag(
        order // places.shape[1],
        entries.hidden.to(summed),
        starts,
        mode="sum",
        per_sample_weights=grads.to(summed),
    )
    # A frequent class's bias gets a small term from every row, and float32 would drift.
    bias = grads.new_zeros(count, dtype=finest_dtype(grads))
    bias.index_add_(0, sorted_places, grads.to(bias.dtype))
    return weight.to(dtype), bias.to(grads.dtype)


def numbered(ids: Tensor, room: int, spare: Tensor) -> tuple[Tensor, Tensor]:
    sorted_ids, order = ids.sort()
    is_new = sorted_ids.diff(prepend=sorted_ids.new_full((1,), -1)) > 0
    seen = is_new.cumsum(0)  # distinct ids so far
    total = seen[-1]

    turns = torch.arange(room, device=ids.device)
    firsts = torch.searchsorted(seen[:-1], turns % total.clamp(min=1), right=True)
    distinct = sorted_ids[firsts].where(total > 0, spare[turns % len(spare)])
    places = (seen - 1).where(seen > 0, order % room)
    return distinct, torch.empty_like(order).scatter_(0, order, places)


def undo_unit(grad: Tensor, vectors: Tensor, ids: Tensor | None) -> Tensor:
    if ids is not None:
        vectors = vectors[ids]
    is_used = grad.any(1, keepdim=True)
    return scorer.undo_unit(grad, vectors.where(is_used, is_used))  # False is the 0
