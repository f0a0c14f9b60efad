"""The caller's tensors, checked once and flattened to rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import _kernels
from ._checks import check_features, class_ids, require
from ._groups import without_padding
from ._scorer import Scorer


class Batch(NamedTuple):
    """One step's rows: ``hidden`` (N, d), ``target`` (N, T) and ``valid`` (N, T).

    ``valid`` is False where the target was padding, and ``target`` is 0 there.
    """

    hidden: Tensor
    target: Tensor
    valid: Tensor


def as_batch(
    input: Tensor, target: Tensor, in_features: int, num_classes: int, ignore_index: int
) -> Batch:
    check_features(input, in_features)
    target, rows = class_ids("target", target), input.shape[:-1]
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
    kernel = _kernels.choose(target, dtype=torch.long)
    target, valid = kernel.masked_targets(target, ignore_index, num_classes)
    return Batch(input if input.dim() == 2 else input.reshape(-1, in_features), target, valid)


def real_rows(batch: Batch) -> Tensor:
    return without_padding(batch.hidden, batch.valid)


def refuse_excluded(batch: Batch, scorer: Scorer) -> None:
    if scorer.excluded is not None:
        allowed = ~(scorer.excludes(batch.target) & batch.valid)
        require(allowed, "target holds an excluded class; if it is padding, make it ignore_index")


def as_scored(batch: Batch, scorer: Scorer) -> Batch:
    """The rows as the scorer multiplies them."""
    return batch._replace(hidden=scorer.unit(real_rows(batch))) if scorer.normalize else batch
