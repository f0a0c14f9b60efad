"""Rows, their groups, and each group's sorted sample."""

import torch
import torch.nn.functional as F
from torch import Tensor


def slices(size: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, max(1, size), step)]


def in_groups(rows: Tensor, groups: int, order: Tensor | None = None, fill: float = 0) -> Tensor:
    """(N, ...) to (G, n, ...): pad to a multiple of G, permute by ``order``, cut."""
    size = (rows.shape[0] + groups - 1) // groups
    missing = size * groups - rows.shape[0]
    if missing:
        rows = F.pad(rows, [0, 0] * (rows.dim() - 1) + [0, missing], value=fill)
    if order is not None:
        rows = rows.index_select(0, order)
    return rows.reshape(groups, size, *rows.shape[1:])


def out_of_groups(grouped: Tensor, count: int, order: Tensor | None = None) -> Tensor:
    """Undo ``in_groups`` for ``count`` rows."""
    rows = grouped.flatten(0, 1)
    if order is not None:
        rows = torch.empty_like(rows).index_copy(0, order, rows)
    return rows[:count]


def group_of_rows(count: int, groups: int, order: Tensor | None, device: torch.device) -> Tensor:
    """Each row's group, (N,)."""
    numbers = torch.arange(groups, device=device)[:, None]
    return out_of_groups(numbers.expand(-1, (count + groups - 1) // groups), count, order)


def merge_repeats(sorted_ids: Tensor, expected: Tensor) -> Tensor:
    """Put the weights 1/e of a repeated class on its first slot, so one search finds them all."""
    first = torch.searchsorted(sorted_ids, sorted_ids)
    return torch.zeros_like(expected).scatter_add_(1, first, expected.reciprocal()).reciprocal_()


def slots_of(sought: Tensor, sorted_ids: Tensor) -> Tensor:
    """The first slot of each of ``sought`` (G, k) in its row of ``sorted_ids``, or −1."""
    slots = torch.searchsorted(sorted_ids, sought.contiguous()).clamp_max_(sorted_ids.shape[1] - 1)
    return slots.masked_fill_(sorted_ids.gather(1, slots) != sought, -1)


def is_in_row(ids: Tensor, lists: Tensor) -> Tensor:
    """Whether each of ``ids`` (N, j) is in its row of ``lists`` (N, S)."""
    if lists.shape[1] == 1:
        return ids == lists
    return slots_of(ids, lists.sort().values) >= 0


def is_repeat(ids: Tensor) -> Tensor:
    """Whether each of ``ids`` (N, j) has come before in its row."""
    if ids.shape[1] == 1:
        return torch.zeros_like(ids, dtype=torch.bool)
    sorted_ids, order = ids.sort(stable=True)
    follows_its_like = F.pad(sorted_ids.diff() == 0, (1, 0))
    return torch.empty_like(follows_its_like).scatter_(1, order, follows_its_like)


def weights_of(sought: Tensor, sorted_ids: Tensor, expected: Tensor) -> Tensor:
    """Σ 1/e over the draws of each of ``sought`` (G, k), in a sample whose repeats are merged."""
    slots = slots_of(sought, sorted_ids)
    return expected.gather(1, slots.clamp(min=0)).reciprocal().where(slots >= 0, 0)
