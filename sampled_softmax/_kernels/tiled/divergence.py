"""The divergence between a student's softmax p and a teacher's q, from two tiles of products.

With r = log p − log q and m = (1 − β)·p + β·q, a row's value and its gradient in the logits are

    β = 0        Σ (p − q) − q·r                              p − q
    β = 1        Σ p·r − (p − q)                              p·(r − the value)
    between      Σ (1 − β)·p·log(p / m) + β·q·log(q / m)      (1 − β)·p·(log(p / m) − KL(p ‖ m))

Σ (p − q) is 0, but with it no term is negative, and the normalisers' rounding cancels. It is taken
as (p + q)·tanh(r / 2). So the value keeps its digits when the two models are close. For the same
reason the products are not rounded to half precision, wherever torch can write them to float32.

A thinning draws classes by the gradient's size, and not by p, whose noise would not shrink as the
student nears its teacher. Half of the points go to each sign, so a row's weights sum to 0.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.dtypes import sum_dtype, without_autocast
from ..._core.groups import slices
from ..records import Divergences, Gradients, Needs, Pair, Problem
from . import table
from .columns import every_class
from .passes import Entries, Kept, Passes, Products
from .products import add_product, has_wide_products, product
from .tiles import rows_in_tile, segment_size


class Swept(NamedTuple):
    """What one pass over all rows and classes has found."""

    divergences: Divergences
    kept: Kept | None
    vectors: Tensor  # (1, classes, d), the student's, as they were multiplied


class _Exact(NamedTuple):
    pair: Pair


class _Thinned(NamedTuple):
    student: Problem
    kept: Kept
    mean_vectors: Tensor | None  # (N, d), the value's gradient in h, before the temperature


class TiledDivergence:
    """Its results are the ``Divergences``. An exact gradient takes both products again."""

    def __init__(self, passes: Passes, pair: Pair, needs: Needs) -> None:
        self.passes = passes
        self.needs = needs
        self.reads_table = pair.student.thinning is None

    def forward(self, pair: Pair) -> tuple[tuple[Tensor, ...], _Exact | _Thinned]:
        student = pair.student
        with without_autocast(student.batch.hidden):
            found = self.sweep(pair)
            if found.kept is None:
                return found.divergences, _Exact(pair)
            mean_vectors = None
            if self.needs.hidden:
                mean_vectors = self.passes.weighted_sums(found.vectors, found.kept)
        saved = _Thinned(student=student, kept=found.kept, mean_vectors=mean_vectors)
        return found.divergences, saved

    def sweep(self, pair: Pair) -> Swept:
        thinning = pair.student.thinning
        divergences = []
        kept = []
        for rows, student, teacher in _tiles(self.passes, pair):
            points = thinning and thinning._replace(offsets=thinning.offsets[rows])
            of_tile, kept_of_tile = self.passes.divergences(student, teacher, pair.beta, points)
            divergences.append(of_tile)
            kept.append(kept_of_tile)
        all_kept = None
        if thinning is not None:
            all_kept = Kept._make(map(torch.cat, zip(*kept, strict=True)))
            all_kept.slots.clamp_(max=pair.num_classes - 1)
        return Swept(
            divergences=Divergences._make(map(torch.cat, zip(*divergences, strict=True))),
            kept=all_kept,
            vectors=student.columns.vectors,
        )

    def backward(self, saved: _Exact | _Thinned, grads: Sequence[Tensor]) -> Gradients:
        with without_autocast(grads[0]):
            if isinstance(saved, _Exact):
                return self._exact_gradients(saved.pair, grads[0])
            return self._thinned_gradients(saved, grads[0])

    def _thinned_gradients(self, saved: _Thinned, grad: Tensor) -> Gradients:
        problem = saved.student
        factors = grad / problem.scorer.temperature
        found = Gradients()
        if self.needs.table:
            hidden = problem.batch.hidden.to(problem.dtype)
            part = table.Part(saved.kept.slots, Entries(factors * saved.kept.weights, hidden))
            found = table.of_kept(self.passes, problem, part, self.needs.sparse)
        if saved.mean_vectors is not None:
            found = found._replace(hidden=factors * saved.mean_vectors)
        return found

    def _exact_gradients(self, pair: Pair, grad: Tensor) -> Gradients:
        problem = pair.student
        scorer = problem.scorer
        hidden = problem.batch.hidden.to(problem.dtype)
        factors = grad / scorer.temperature
        used = slice(0, pair.num_classes)
        of_hidden = []
        weight = grad.new_zeros(scorer.weight.shape) if self.needs.table else None
        bias = grad.new_zeros(len(scorer.weight))
        for rows, student, teacher in _tiles(self.passes, pair):
            self.passes.divergence_gradients(student, teacher, pair.beta, factors[rows])
            grads = student.values.to(problem.dtype)[:, used]
            if self.needs.hidden:
                of_hidden.append(product(grads[None], student.columns.vectors)[0])
            if weight is not None:
                add_product(weight[used], grads.t(), hidden[rows])
            if scorer.bias is not None:
                bias[used] += grads.sum(0, dtype=sum_dtype(problem.dtype))
        return Gradients(
            hidden=torch.cat(of_hidden) if self.needs.hidden else None,
            weight=weight,
            bias=None if scorer.bias is None else bias,
        )


def _tiles(passes: Passes, pair: Pair) -> Iterator[tuple[slice, Products, Products]]:
    """Each tile is written over the one before."""
    hidden = pair.student.batch.hidden
    size = segment_size(pair.num_classes)
    slots = (pair.num_classes + size - 1) // size * size
    tiles = 4 if has_wide_products(hidden) else 2  # of half-precision numbers, that they equal
    most_rows = max(1, min(rows_in_tile(hidden, tiles * slots, passes.IN_PLACE), len(hidden)))
    student = _room_for(pair.student, most_rows, pair.num_classes, slots)
    teacher = _room_for(pair.teacher, most_rows, pair.num_classes, slots)
    for rows in slices(len(hidden), most_rows):
        yield (
            rows,
            _multiplied(pair.student, rows, student),
            _multiplied(pair.teacher, rows, teacher),
        )


def _room_for(problem: Problem, rows: int, num_classes: int, slots: int) -> Products:
    """The products are padded, so that the table need not be copied."""
    scorer = problem.scorer.of_first(num_classes)
    scorer = scorer._replace(weight=scorer.weight.to(problem.dtype))
    dtype = sum_dtype(problem.dtype) if has_wide_products(scorer.weight) else problem.dtype
    values = scorer.weight.new_empty(rows, slots, dtype=dtype)
    values[:, num_classes:] = 0
    columns = every_class(problem._replace(scorer=scorer), slots)
    return Products(values=values, columns=columns, scorer=scorer)


def _multiplied(problem: Problem, rows: slice, room: Products) -> Products:
    weight = room.scorer.weight
    values = room.values[: rows.stop - rows.start]
    hidden = problem.batch.hidden[rows].to(problem.dtype)
    if values.dtype == problem.dtype:
        torch.mm(hidden, weight.t(), out=values[:, : len(weight)])
    else:
        torch.mm(hidden, weight.t(), values.dtype, out=values[:, : len(weight)])
    return room._replace(values=values)
