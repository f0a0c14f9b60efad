"""The samplings. See plain/draw.py for their meaning."""

import struct

import numpy as np
from torch import Tensor, float64, int64

from ..problem import Table
from .library import address, call, count_from
from .memory import fresh, on_huge_pages

_SAMPLINGS = ("iid", "unique", "bernoulli", "stratified")  # as in draw.h


def _pack(table: Table) -> bytes:
    clusters, size = table.running_sum.shape
    return struct.pack(
        "2P4q",
        address(table.expected, float64, clusters * size),
        address(table.running_sum, float64, clusters * size),
        *(clusters, size, table.samples, _SAMPLINGS.index(table.sampling)),
    )


def tabulate(q: Tensor, m: int, sampling: str) -> Table:
    q, (running_sum, expected) = q.contiguous(), on_huge_pages(q.new_empty(2, *q.shape))
    table = Table(sampling, m, running_sum, expected)
    call("tabulate", address(q, float64, q.numel()), _pack(table))
    return table


def draw(
    table: Table, uniform: Tensor, target: Tensor, order: Tensor | None
) -> tuple[Tensor, Tensor, Tensor] | None:
    (groups, points), (rows, targets), target = uniform.shape, target.shape, target.contiguous()
    room = points if table.sampling == "bernoulli" else table.samples
    sizes = ((groups, room), np.int64), ((groups, room), np.float64), ((rows, targets), np.float64)
    out = fresh(*sizes[0]), fresh(*sizes[1]), fresh(*sizes[2])
    packed = struct.pack(
        "3P5q3P",
        address(uniform, float64, groups * points),
        address(target, int64, rows * targets),
        address(order, int64, -(-rows // groups) * groups),
        *(groups, points, rows, targets, room),
        *(each.data_ptr() for each in out),
    )
    width = count_from("draw", _pack(table), packed)
    if width in (0, room):
        return out if width else None
    ids, counts = (each.view(-1)[: groups * width].view(groups, width) for each in out[:2])
    return ids, counts, out[2]
