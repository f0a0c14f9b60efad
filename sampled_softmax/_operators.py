"""The tiles as two operators, which ``torch.compile`` calls without tracing their loops.

An operator's outputs need shapes that follow simply from its inputs'. So the kept tiles cross as
two flat tensors: the u, and the shifts, with room for one to every 256 slots of a row.
"""

from typing import Any

import torch
from torch import Tensor

from . import _tiles
from ._batch import sum_dtype
from ._tiles import Operands

_OPERANDS = (
    "Tensor hidden, Tensor vectors, Tensor? offsets, Tensor target_vectors, Tensor hits,"
    " float temperature, ScalarType dtype"
)


def forward(o: Operands, keep: bool) -> tuple[Tensor, list[Tensor]]:
    log2_rest, *kept = _forward(*o, keep)
    return log2_rest, kept


def backward(o: Operands, *rest: Any) -> Any:
    return _backward(*o, *rest)


@torch.library.custom_op(
    "sampled_softmax::forward", mutates_args=(), schema=f"({_OPERANDS}, bool keep) -> Tensor[]"
)
def _forward(*args: Any) -> list[Tensor]:
    o, flat = Operands(*args[:-1]), _forward_shapes(*args)[1:]
    log2_rest, kept = _tiles.forward(o, args[-1])
    for place, tensor in zip(_places(o, flat), kept, strict=True):
        place.copy_(tensor)
    return [log2_rest, *flat]


def _forward_shapes(*args: Any) -> list[Tensor]:
    o, keep = Operands(*args[:-1]), args[-1]
    (groups, n, _), m, wide = o.hidden.shape, o.vectors.shape[1], sum_dtype(o.dtype)
    shapes: list[tuple[Any, torch.dtype]] = [((groups, n, 1), wide)]
    if keep:
        shapes += [(groups * n * m, o.dtype), (groups * n * (m // 256 + 1), wide)]
    return [o.hidden.new_empty(shape, dtype=dtype) for shape, dtype in shapes]


@torch.library.custom_op(
    "sampled_softmax::backward",
    mutates_args=(),
    schema=f"({_OPERANDS}, Tensor log2_rest, Tensor[] kept, Tensor grad_rest, Tensor grad_logits,"
    " bool needs_hidden, bool needs_table) -> Tensor[]",
)
def _backward(*args: Any) -> list[Tensor]:
    o, (log2_rest, flat, *rest) = Operands(*args[:-6]), args[-6:]
    return [each.contiguous() for each in _tiles.backward(o, log2_rest, _places(o, flat), *rest)]


def _backward_shapes(*args: Any) -> list[Tensor]:
    o, log2_rest, (needs_hidden, needs_table) = Operands(*args[:-6]), args[-6], args[-2:]
    groups, m, d = o.vectors.shape
    count = groups * m + o.hits.numel() if needs_table else 0
    shapes = (o.hidden.shape if needs_hidden else (0, 0, 0), (count, d), (count,))
    return [log2_rest.new_empty(shape) for shape in shapes]


_forward.register_fake(_forward_shapes)
_backward.register_fake(_backward_shapes)


def _places(o: Operands, flat: list[Tensor]) -> list[Tensor]:
    """Views of the flat tensors, in the order in which the tiles keep their results."""
    places, starts = [], [0, 0]
    for tile in _tiles.plan(o) if flat else ():
        groups, rows, slots = (cut.stop - cut.start for cut in tile)
        for which, width in enumerate((slots, 1)):
            size = groups * rows * width
            places.append(flat[which].narrow(0, starts[which], size).view(groups, rows, width))
            starts[which] += size
    return places
