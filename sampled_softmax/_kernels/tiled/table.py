"""The table's gradient, from the candidates' and the targets' rows.

No size depends on a value, so the host never waits.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.devices import finest_dtype
from ..._core.sparsity import sparse_rows
from ..records import Gradients, Problem
from .order import ordered
from .passes import Entries, Passes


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


def of_candidates(
    passes: Passes, problem: Problem, gathered: Part, kept: Part | None, sparse: bool
) -> Gradients:
    """``gathered`` has any candidates and then the targets. ``kept`` is a thinning's."""
    scorer = problem.scorer
    table = scorer.weight
    # Normalising is undone row by row, so it too works on as few rows as it can.
    is_compact = sparse or scorer.normalize
    # Repeated ids must add up before they are rounded to a half-precision table's dtype.
    must_add = kept is not None or (sparse and table.dtype.itemsize < 4)
    if is_compact and not must_add:
        rows = _Rows(gathered.ids, *gathered.entries.written_out())
    else:
        rows = _added_up(passes, problem, gathered, kept, is_compact)

    def as_gradient(values: Tensor) -> Tensor:
        if rows.ids is None:
            return values
        if sparse:
            return sparse_rows(rows.ids[None], values.to(table.dtype), len(table))
        return values.new_zeros(len(table), *values.shape[1:]).index_add_(0, rows.ids, values)

    weight = rows.weight
    if scorer.normalize:
        weight = passes.undo_unit(weight, table, rows.ids)
    bias = None if scorer.bias is None else as_gradient(rows.bias.to(weight.dtype))
    return Gradients(weight=as_gradient(weight), bias=bias)


def _added_up(
    passes: Passes, problem: Problem, gathered: Part, kept: Part | None, is_compact: bool
) -> _Rows:
    table = problem.scorer.weight
    like = gathered.entries.grads
    ids, places = _places(passes, problem, gathered, kept, is_compact)
    count = len(table) if ids is None else len(ids)
    width = table.shape[1]
    if kept is None:
        both = like.new_zeros(count * (width + 1))  # in one launch
        rows = _Rows(ids, both[: count * width].view(count, width), both[count * width :])
    else:  # a frequent class's bias gets a small term from every row, and float32 would drift
        bias = like.new_zeros(count, dtype=finest_dtype(like))
        rows = _Rows(ids, like.new_zeros(count, width), bias)

    of_bias = None if problem.scorer.bias is None else rows.bias
    passes.add_entries(rows.weight, of_bias, places[: len(gathered.ids)], gathered.entries)
    if kept is not None:
        passes.add_entries(rows.weight, of_bias, places[len(gathered.ids) :], kept.entries)
    return rows


def _places(
    passes: Passes, problem: Problem, gathered: Part, kept: Part | None, is_compact: bool
) -> tuple[Tensor | None, Tensor]:
    """The class of each row that is summed into, or None for the whole table; and each entry's row.

    An entry that stands for nothing adds 0. Such entries are spread over all the rows, since adding
    to one place is slow on an accelerator.
    """
    classes = len(problem.scorer.weight)
    ids = gathered.ids
    if kept is None and not is_compact:
        return None, ids

    is_padding = ~ordered(problem, problem.batch.valid).flatten()
    flags = [is_padding]
    if len(ids) > len(is_padding):  # the candidates
        flags.insert(0, is_padding.new_zeros(len(ids) - len(is_padding)))
    if kept is not None:
        ids = torch.cat([ids, kept.ids])
        flags.append(kept.entries.grads.flatten() == 0)
    is_unused = torch.cat(flags)
    if not is_compact:
        turns = torch.arange(len(ids), device=ids.device)
        return None, torch.where(is_unused, turns % classes, ids)
    if not len(ids):
        return ids, ids

    sizes = problem.sizes()
    room = min(classes, len(ids), len(gathered.ids) + sizes.groups * sizes.slots)
    if problem.candidates is None:
        spare = torch.arange(room, device=ids.device)
    else:
        spare = problem.candidates.ids.flatten()
    return passes.numbered(ids.masked_fill(is_unused, -1), room, spare)
