"""A problem's candidates, a slice at a time, and the sums of their gradients."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.dtypes import sum_dtype
from ..records import LOWEST, Problem
from .passes import Columns
from .products import add_product, product
from .tiles import Tile, padded_slots


def every_class(problem: Problem, slots: int) -> Columns:
    """The vectors are the table as it is, which ``cut`` makes ready."""
    scorer = problem.scorer
    wide = sum_dtype(problem.dtype)
    spare = slots - scorer.weight.shape[0]
    vectors = scorer.weight[None]

    offsets = None
    if scorer.bias is not None:
        offsets = (scorer.bias.to(wide) / scorer.temperature).clamp_(min=LOWEST)[None]
        if spare:
            offsets = F.pad(offsets, (0, spare))
    if not spare and scorer.excluded is None:
        return Columns(vectors, offsets, corrections=None)

    corrections = scorer.weight.new_zeros(1, slots, dtype=wide)
    corrections[:, slots - spare :].fill_(LOWEST)
    if scorer.excluded is not None:
        corrections = corrections.index_fill(1, scorer.excluded, LOWEST)
    if scorer.softcap is not None:
        return Columns(vectors, offsets, corrections)
    offsets = corrections if offsets is None else offsets + corrections
    return Columns(vectors, offsets, corrections=None)


def cut(problem: Problem, columns: Columns, slots: slice) -> Columns:
    vectors = columns.vectors[:, slots]
    if problem.candidates is None:
        if problem.dtype.itemsize > 2:  # lengths are taken in the wider of the two dtypes
            vectors = vectors.to(problem.dtype)
        vectors = _padded(problem.scorer.unit(vectors), slots.stop - slots.start, problem.dtype)
    return Columns(
        vectors=vectors,
        offsets=None if columns.offsets is None else columns.offsets[:, slots],
        corrections=None if columns.corrections is None else columns.corrections[:, slots],
        start=slots.start,
    )


def _padded(vectors: Tensor, slots: int, dtype: torch.dtype) -> Tensor:
    count = vectors.shape[1]
    if count == slots:
        return vectors.to(dtype)
    result = vectors.new_empty(1, slots, vectors.shape[2], dtype=dtype)
    result[:, :count].copy_(vectors)
    result[:, count:].zero_()
    return result


class ColumnGradients:
    """Of the candidates' vectors (G, m, d) and biases (G, m), added up from their logits'."""

    vectors: Tensor
    biases: Tensor | None = None

    def __init__(self, problem: Problem, hidden: Tensor) -> None:
        self.hidden = hidden
        self.shape = problem.sizes().groups, padded_slots(problem)
        self.wide = sum_dtype(problem.dtype)
        self.has_bias = problem.scorer.bias is not None

    def add(self, tile: Tile, first_slot: int, grads: Tensor) -> None:
        """``grads`` are the tile's, (groups, n, slots). Tiles come in their order."""
        hidden = tile.of(self.hidden)
        biases = grads.sum(1, dtype=self.wide) if self.has_bias else None
        groups, _, slots = grads.shape
        if tile.starts_groups and (groups, slots) == self.shape:
            self.vectors = product(grads.mT, hidden)
            self.biases = biases
            return

        if tile.rows.start == 0 and first_slot == 0:
            self.vectors = hidden.new_empty(*self.shape, hidden.shape[2], dtype=self.wide)
            self.biases = None if biases is None else biases.new_zeros(self.shape)
        where = tile.groups, slice(first_slot, first_slot + slots)
        if tile.starts_groups:
            self.vectors[where] = product(grads.mT, hidden)
        else:
            add_product(self.vectors[where][0], grads[0].t(), hidden[0])
        if self.biases is not None and biases is not None:
            self.biases[where].add_(biases)
