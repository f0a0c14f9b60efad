"""A problem's candidates, a slice at a time, and the sums of their gradients."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.dtypes import sum_dtype
from ..records import LOWEST, Problem
from .passes import Columns
from .products import add_product, product
from .tiles import Tile, width_of


def every_class(p: Problem, width: int) -> Columns:
    """The vectors are the table as it is, which ``cut`` makes ready."""
    scorer, wide, spare = p.scorer, sum_dtype(p.dtype), width - p.scorer.weight.shape[0]
    offsets = corrections = None
    if scorer.bias is not None:
        offsets = (scorer.bias.to(wide) / scorer.temperature).clamp_(min=LOWEST)
        offsets = F.pad(offsets, (0, spare))[None] if spare else offsets[None]
    if spare or scorer.excluded is not None:
        corrections = scorer.weight.new_zeros(1, width, dtype=wide)
        corrections[:, width - spare :].fill_(LOWEST)
        if scorer.excluded is not None:
            corrections = corrections.index_fill(1, scorer.excluded, LOWEST)
        if scorer.softcap is None:
            offsets, corrections = corrections if offsets is None else offsets + corrections, None
    return Columns(scorer.weight[None], offsets, corrections)


def cut(p: Problem, columns: Columns, slots: slice) -> Columns:
    vectors, offsets, corrections = (x if x is None else x[:, slots] for x in columns[:3])
    assert vectors is not None
    if p.sample is None:
        vectors = p.scorer.unit(vectors.to(p.dtype) if p.dtype.itemsize > 2 else vectors)
        vectors = _widened(vectors, slots.stop - slots.start, p.dtype)
    return Columns(vectors, offsets, corrections, slots.start)


def _widened(vectors: Tensor, width: int, dtype: torch.dtype) -> Tensor:
    if (count := vectors.shape[1]) == width:
        return vectors.to(dtype)
    result = vectors.new_empty(1, width, vectors.shape[2], dtype=dtype)
    result[:, :count].copy_(vectors)
    result[:, count:].zero_()
    return result


class SharedGradients:
    """Of the shared candidates' vectors (G, m, d) and biases (G, m), from their logits'."""

    weight: Tensor
    bias: Tensor | None = None

    def __init__(self, p: Problem, hidden: Tensor) -> None:
        self.hidden, self.shape = hidden, (p.sizes()[0], width_of(p))
        self.wide, self.has_bias = sum_dtype(p.dtype), p.scorer.bias is not None

    def add(self, tile: Tile, start: int, grads: Tensor) -> None:
        where, hidden = (tile.groups, slice(start, start + grads.shape[2])), tile.of(self.hidden)
        bias = grads.sum(1, dtype=self.wide) if self.has_bias else None
        if tile.starts_groups and (len(grads), grads.shape[2]) == self.shape:
            self.weight, self.bias = product(grads.mT, hidden), bias
            return
        if not (tile.rows.start or start):
            self.weight = hidden.new_empty(*self.shape, hidden.shape[2], dtype=self.wide)
            self.bias = None if bias is None else bias.new_zeros(self.shape)
        if tile.starts_groups:
            self.weight[where] = product(grads.mT, hidden)
        else:
            add_product(self.weight[where][0], grads[0].t(), hidden[0])
        if self.bias is not None and bias is not None:
            self.bias[where].add_(bias)
