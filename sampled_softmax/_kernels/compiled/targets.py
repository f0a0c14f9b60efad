"""A batch's targets. See plain/targets.py for what these do."""

import struct

import numpy as np
import torch
from torch import Tensor, float64, int64

from .. import plain
from .library import address, call, count_from
from .memory import fresh


def _pack(target: Tensor, valid: Tensor, num_classes: int) -> bytes:
    size = target.numel()
    pointers = address(target, int64, size), address(valid, torch.bool, size)
    return struct.pack("2P2q", *pointers, size, num_classes)


def masked_targets(target: Tensor, ignore_index: int, num_classes: int) -> tuple[Tensor, Tensor]:
    target = target.contiguous()
    out = fresh(target.shape, np.int64), fresh(target.shape, np.bool_)
    given = struct.pack("Pq", address(target, int64, target.numel()), ignore_index)
    if count_from("mask_targets", given, _pack(*out, num_classes)):  # the other names the culprit
        return plain.masked_targets(target, ignore_index, num_classes)
    return out


def count_targets(counts: Tensor, target: Tensor, valid: Tensor) -> None:
    target, valid, size = target.contiguous(), valid.contiguous(), counts.numel()
    call("count_targets", _pack(target, valid, size), address(counts, float64, size))
