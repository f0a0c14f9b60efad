"""The caller's tensors, checked once and flattened to rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from .checks import check_features, check_not_mask, check_range, class_ids, on_host, require
from .groups import slots_of
from .scorer import Scorer


class Batch(NamedTuple):
    """One step's N rows, each with T targets.

    Attributes:
        hidden: (N, d).
        target: (N, T), class ids, with 0 for padding.
        valid: (N, T), False where the target was padding.
    """

    hidden: Tensor
    target: Tensor
    valid: Tensor


def as_batch(
    input: Tensor, target: Tensor, scorer: Scorer, num_classes: int, ignore_index: int
) -> Batch:
    width = scorer.weight.shape[1]
    check_features(input, width)
    target = class_ids("target", target)
    rows = input.shape[:-1]
    if not isinstance(ignore_index, int):
        raise TypeError(f"ignore_index must be an integer, got {ignore_index!r}")
    single = target.shape == rows
    if not single and (target.shape[:-1] != rows or target.dim() == 0 or target.shape[-1] == 0):
        raise ValueError(
            f"target must have shape {tuple(rows)}, or one more dimension for several targets a"
            f" row, to match input {tuple(input.shape)}; got {tuple(target.shape)}"
        )
    if target.device != input.device:
        raise ValueError(f"target is on {target.device} but input is on {input.device}")
    if not single and target.shape[-1] == num_classes > 2:
        raise ValueError("target looks one-hot, with a column for every class: give class ids")
    target = target.reshape(-1, 1 if single else target.shape[-1])
    valid = target != ignore_index
    target = target * valid
    if on_host(target):  # elsewhere the lookup of the targets' rows fails on the device
        check_range("target", target, num_classes)
    if scorer.excluded is not None:
        allowed = ~(scorer.excludes(target) & valid)
        require(allowed, "target holds an excluded class; if it is padding, make it ignore_index")
    return Batch(input if input.dim() == 2 else input.reshape(-1, width), target, valid)


def batch_of_rows(hidden: Tensor) -> Batch:
    """Rows that have no targets."""
    no_target = hidden.new_empty(hidden.shape[0], 0, dtype=torch.long)
    return Batch(hidden=hidden, target=no_target, valid=no_target.bool())


def lists_of(exclude: Tensor | None, input: Tensor, num_classes: int) -> Tensor | None:
    """The caller's ``exclude``, checked, as (N, S)."""
    if exclude is None:
        return None
    ids = class_ids("exclude", exclude)
    rows = input.shape[:-1]
    if ids.dim() != input.dim() or any(ids.shape[i] not in (1, n) for i, n in enumerate(rows)):
        wanted = ", ".join([*map(str, rows), "S"])
        raise ValueError(
            f"exclude must have shape ({wanted}), with 1 where rows share a list;"
            f" got {tuple(ids.shape)}"
        )
    check_not_mask("exclude", ids, num_classes)
    if ids.numel():
        check_range("exclude", ids.amax().clamp(min=0), num_classes)
    return (
        ids.to(input.device).expand(*rows, -1).reshape(-1, ids.shape[-1]) if ids.shape[-1] else None
    )


def is_shared(lists: Tensor) -> bool:
    """Whether ``lists_of`` was given one list for all rows. It makes no copy of that."""
    return not torch.compiler.is_compiling() and lists.shape[0] > 1 and lists.stride(0) == 0


def slots_of_lists(lists: Tensor, sorted_ids: Tensor) -> Tensor:
    """Each listed id's place in ``sorted_ids`` (C,), as ``slots_of`` gives it. One list for all
    rows stays one."""
    distinct = lists[:1] if is_shared(lists) else lists
    slots = slots_of(distinct.reshape(1, -1), sorted_ids[None])
    return slots.view(distinct.shape).expand(lists.shape)


def real_rows(batch: Batch) -> Tensor:
    """Rows with no valid target become 0, since 0 times their NaN would reach the gradients."""
    real = batch.valid if batch.valid.shape[1] == 1 else batch.valid.any(1, True)
    return batch.hidden.where(real, real)  # False is the 0


def as_seen(batch: Batch, scorer: Scorer) -> Batch:
    """The rows as a proposal sees them: as the scorer multiplies them, and with no gradient."""
    batch = batch._replace(hidden=batch.hidden.detach())
    return batch._replace(hidden=scorer.unit(real_rows(batch))) if scorer.normalize else batch
