"""The caller's tensors, checked once and flattened to rows."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._checks import check_features, check_range, class_ids, on_host


class Batch(NamedTuple):
    """One step's rows: ``hidden`` (N, d), ``target`` (N, T) and ``valid`` (N, T).

    ``valid`` is False where the target was padding, and ``target`` is 0 there.
    """

    hidden: Tensor
    target: Tensor
    valid: Tensor


class Classes(NamedTuple):
    """What scores a row: logits = (hidden @ weight.T + bias) / temperature."""

    weight: Tensor
    bias: Tensor | None
    temperature: float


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
    valid = target != ignore_index
    target = target * valid
    if on_host(target):  # elsewhere the lookup of the targets' rows fails on the device
        check_range("target", target, num_classes)
    return Batch(input if input.dim() == 2 else input.reshape(-1, in_features), target, valid)


def check_temperature(temperature: float) -> None:
    if isinstance(temperature, Tensor):
        raise TypeError("temperature must be a number; to learn one, divide the input by it")
    if not 0 < temperature < float("inf"):
        raise ValueError(f"temperature must be positive and finite, got {temperature}")


def as_classes(weight: Tensor, bias: Tensor | None, temperature: float) -> Classes:
    if weight.dim() != 2:
        raise ValueError(f"weight must have shape (classes, features), got {tuple(weight.shape)}")
    if bias is not None and bias.shape != weight.shape[:1]:
        raise ValueError(f"bias must have shape ({weight.shape[0]},), got {tuple(bias.shape)}")
    check_temperature(temperature)
    return Classes(weight, bias, float(temperature))


def matmul_dtype(hidden: Tensor, weight: Tensor) -> torch.dtype:
    """The dtype in which ``F.linear`` would multiply the two."""
    device = hidden.device.type
    if hidden.device != weight.device:
        raise ValueError(f"input is on {hidden.device} but weight is on {weight.device}")
    autocast = device != "meta" and torch.is_autocast_enabled(device)
    if autocast and torch.float64 not in (hidden.dtype, weight.dtype):
        return torch.get_autocast_dtype(device)
    if hidden.dtype != weight.dtype:
        raise TypeError(f"input has dtype {hidden.dtype} but weight has {weight.dtype}")
    return weight.dtype


def without_autocast(tensor: Tensor) -> AbstractContextManager[Any]:
    return nullcontext() if tensor.is_meta else torch.autocast(tensor.device.type, enabled=False)


def sum_dtype(dtype: torch.dtype) -> torch.dtype:
    """Exponentials, sums and losses are never taken below float32."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def in_groups(rows: Tensor, groups: int, order: Tensor | None = None) -> Tensor:
    """(N, ...) to (G, n, ...): pad with zeros to a multiple of G, permute by ``order``, cut."""
    size = (rows.shape[0] + groups - 1) // groups
    missing = size * groups - rows.shape[0]
    if missing:
        rows = torch.cat([rows, rows.new_zeros(missing, *rows.shape[1:])])
    if order is not None:
        rows = rows.index_select(0, order)
    return rows.reshape(groups, size, *rows.shape[1:])


def out_of_groups(grouped: Tensor, count: int, order: Tensor | None = None) -> Tensor:
    """Undo ``in_groups`` for ``count`` rows."""
    rows = grouped.flatten(0, 1)
    if order is not None:
        rows = torch.empty_like(rows).index_copy(0, order, rows)
    return rows[:count]
