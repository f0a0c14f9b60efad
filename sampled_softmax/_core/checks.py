"""Checks of the caller's arguments."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from .._torch.private import assert_async

MOST_DRAWN = 1 << 26  # of groups, points or draws with replacement. More is a mistake


def on_host(tensor: Tensor) -> bool:
    """Whether reading this tensor's values costs no wait and breaks no trace."""
    return not torch.compiler.is_compiling() and type(tensor) is Tensor and tensor.is_cpu


def require(condition: Tensor, message: str) -> None:
    """Raise at once on the CPU; elsewhere fail on the device, without waiting for it."""
    if not on_host(condition):
        assert_async(condition.all(), message)
    elif not condition.all():
        raise ValueError(message)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_count(name: str, value: object, most: int | None = None) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < 1:
        raise ValueError(f"{name} must be an integer of at least 1, got {value!r}")
    if most is not None and value.__index__() > most:
        raise ValueError(f"{name} must be at most {most} here, got {value!r}")


def check_flags(**flags: object) -> None:
    for name, value in flags.items():
        if value not in (True, False, None):  # 0 and 1 equal the first two
            raise TypeError(f"{name} must be True or False, got {value!r}")


def check_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")


def check_features(input: Tensor, in_features: int) -> None:
    check_tensor("input", input)
    if input.dim() == 0 or input.shape[-1] != in_features:
        raise ValueError(
            f"input must have shape (..., {in_features}), got {tuple(input.shape)}: the weight is"
            f" taken as (classes, {in_features})"
        )


def check_width(proposal: object, hidden: Tensor, in_features: int) -> None:
    if hidden.shape[1] != in_features:
        name = type(proposal).__name__
        raise ValueError(f"{name} has in_features={in_features}, input has {hidden.shape[1]}")


def class_ids(name: str, ids: Tensor) -> Tensor:
    check_tensor(name, ids)
    if ids.is_floating_point() or ids.is_complex() or ids.dtype == torch.bool:
        raise TypeError(f"{name} must hold integer class ids, got dtype {ids.dtype}")
    return ids.long()


def check_not_mask(name: str, ids: Tensor, num_classes: int) -> None:
    width = ids.shape[-1]  # which an export may leave open
    if isinstance(width, int) and width == num_classes > 2 and ids.numel():
        is_mask = ((ids == 0) | (ids == 1)).all()
        message = f"{name} looks like a mask, with a 0 or a 1 for every class: give class ids"
        require(~is_mask, message)


def check_range(name: str, ids: Tensor, num_classes: int) -> None:
    if not on_host(ids):
        inside = ids.clamp(0, num_classes - 1) == ids
        require(inside, f"{name} holds an id outside [0, num_classes)")
    elif ids.numel():
        extremes: list[Any] = [each.tolist() for each in ids.aminmax()]
        for extreme in extremes:
            if not 0 <= extreme < num_classes:
                raise IndexError(f"{name} must be in [0, {num_classes}), got {extreme}")


def check_one_target(input: Tensor, target: Tensor) -> None:
    check_tensor("input", input)
    check_tensor("target", target)
    if target.shape != input.shape[:-1]:
        rows = tuple(input.shape[:-1])
        shape = tuple(target.shape)
        raise ValueError(f"target must have shape {rows}, one target a row, got {shape}")
