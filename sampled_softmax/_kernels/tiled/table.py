"""The table's gradient, from the candidates' and the targets' rows.

No size depends on a value, so the host never waits.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.sparsity import sparse_rows
from ..records import Gradients, Problem
from .order import ordered
from .passes import Entries, Passes
from .tiles import padded_slots


class Part(NamedTuple):
    ids: Tensor  # the class of each entry
    entries: Entries


class _Rows(NamedTuple):
    """Some rows of the weight's gradient and of the bias's."""

    ids: Tensor | None  # None for the whole table
    weight: Tensor
    bias: Tensor


def of_every_class(passes: Passes, problem: Problem, part: Part) -> Gradients:
    """The entries' vectors are the table's own rows, and become its gradient."""
    table = problem.scorer.weight
    entries = part.entries
    assert entries.vectors is not None
    weight = entries.vectors[: len(table)]
    bias = None if entries.biases is None else entries.biases[: len(table)]
    if entries.scale is not None:
        weight.mul_(entries.scale)
        if bias is not None:
            bias.mul_(entries.scale)
    passes.add_entries(weight, bias, part.ids, entries._replace(vectors=None, biases=None))
    if problem.scorer.normalize:
        weight = passes.undo_unit(weight, table, None)
    return Gradients(weight=weight, bias=bias)


def of_candidates(passes: Passes, problem: Problem, part: Part, sparse: bool) -> Gradients:
    """The part has the candidates, and then the targets."""
    table = problem.scorer.weight
    # Repeated ids must add up before they are rounded to a half-precision table's dtype.
    if table.dtype.itemsize < 4:
        is_padding = ~ordered(problem, problem.batch.valid).flatten()
        is_unused = F.pad(is_padding, (len(part.ids) - len(is_padding), 0))
        ids, places = _numbered(passes, problem, part.ids, is_unused)
        rows = _added_up(passes, problem, Part(places, part.entries), len(ids))._replace(ids=ids)
    elif _is_compact(problem, sparse):
        rows = _Rows(part.ids, *part.entries.written_out())
    else:
        rows = _added_up(passes, problem, part, len(table))
    return _as_gradients(passes, problem, rows, sparse)


def of_kept(passes: Passes, problem: Problem, part: Part, sparse: bool) -> Gradients:
    """The part has a few classes of each row's own: its ids are (N, J), as its grads are."""
    table = problem.scorer.weight
    grads = part.entries.grads
    ids = None
    places = part.ids
    if _is_compact(problem, sparse):
        ids, places = _numbered(passes, problem, part.ids.flatten(), grads.flatten() == 0)
    count = len(table) if ids is None else len(ids)
    dtype = grads.dtype if problem.scorer.normalize else table.dtype
    weight, bias = passes.class_sums(places.view(grads.shape), part.entries, count, dtype)
    return _as_gradients(passes, problem, _Rows(ids, weight, bias), sparse)


def _is_compact(problem: Problem, sparse: bool) -> bool:
    """Normalising is undone row by row, so it too works on as few rows as it can."""
    return sparse or problem.scorer.normalize


def _added_up(passes: Passes, problem: Problem, part: Part, count: int) -> _Rows:
    width = problem.scorer.weight.shape[1]
    both = part.entries.grads.new_zeros(count * (width + 1))  # in one launch
    rows = _Rows(None, both[: count * width].view(count, width), both[count * width :])
    of_bias = None if problem.scorer.bias is None else rows.bias
    passes.add_entries(rows.weight, of_bias, part.ids, part.entries)
    return rows


def _numbered(
    passes: Passes, problem: Problem, ids: Tensor, is_unused: Tensor
) -> tuple[Tensor, Tensor]:
    """The class of each row that is summed into, and each entry's row."""
    if not len(ids):
        return ids, ids
    sizes = problem.sizes()
    targets = sizes.groups * sizes.rows_in_group * problem.batch.target.shape[1]
    room = min(len(problem.scorer.weight), len(ids), targets + sizes.groups * padded_slots(problem))
    if problem.candidates is None:
        spare = torch.arange(room, device=ids.device)
    else:
        spare = problem.candidates.ids.flatten()
    return passes.numbered(ids.masked_fill(is_unused, -1), room, spare)


def _as_gradients(passes: Passes, problem: Problem, rows: _Rows, sparse: bool) -> Gradients:
    scorer = problem.scorer
    table = scorer.weight

    def as_gradient(values: Tensor, dtype: torch.dtype) -> Tensor:
        if rows.ids is None:
            return values
        if sparse:
            return sparse_rows(rows.ids[None], values.to(table.dtype), len(table))
        dense = values.new_zeros(len(table), *values.shape[1:], dtype=dtype)
        return dense.index_add_(0, rows.ids, values.to(dtype))

    weight = rows.weight
    if scorer.normalize:
        weight = passes.undo_unit(weight, table, rows.ids)
    bias = None if scorer.bias is None else as_gradient(rows.bias, rows.bias.dtype)
    return Gradients(weight=as_gradient(weight, table.dtype), bias=bias)
