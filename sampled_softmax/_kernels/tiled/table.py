"""The table's gradient, from the candidates' and the targets' rows. No size depends on a value, so
the host never waits."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.devices import finest_dtype
from ..._core.sparsity import sparse_rows
from ..records import Problem
from .passes import Entries, Passes


class Part(NamedTuple):
    ids: Tensor  # the class of each entry
    entries: Entries


def of_every_class(passes: Passes, p: Problem, part: Part) -> list[Tensor | None]:
    """The shared entries are the table's own rows, and become its gradient."""
    table, e = p.scorer.weight, part.entries
    weight, bias = (x if x is None else x[: len(table)] for x in (e.shared, e.shared_bias))
    assert weight is not None
    for each in (weight, bias):
        if each is not None and e.scale is not None:
            each.mul_(e.scale)
    passes.add_entries(weight, bias, part.ids, e._replace(shared=None, shared_bias=None))
    return [passes.undo_unit(weight, table, None) if p.scorer.normalize else weight, bias]


def of_candidates(
    passes: Passes, p: Problem, first: Part, valid: Tensor, own: Part | None, sparse: bool
) -> list[Tensor | None]:
    """``first`` ends with the targets, of which ``valid`` tells the padding."""
    table, scorer = p.scorer.weight, p.scorer
    ids: Tensor | None  # of the rows that are made, or None for the whole table
    is_compact = sparse or scorer.normalize
    # Repeated ids must add up before they are rounded to a half-precision table's dtype.
    if own is None and is_compact and not (sparse and table.dtype.itemsize < 4):
        ids, (weight, bias) = first.ids, first.entries.written_out()
    else:
        ids, places = _places(passes, p, first, valid, own, is_compact)
        room = len(table if ids is None else ids)
        weight, bias = _zeros(first.entries.grads, room, table.shape[1], own is not None)
        of_bias = None if scorer.bias is None else bias
        passes.add_entries(weight, of_bias, places[: len(first.ids)], first.entries)
        if own is not None:
            passes.add_entries(weight, of_bias, places[len(first.ids) :], own.entries)
    weight = passes.undo_unit(weight, table, ids) if scorer.normalize else weight

    def as_gradient(rows: Tensor) -> Tensor:
        if ids is None:
            return rows
        if sparse:
            return sparse_rows(ids[None], rows.to(table.dtype), len(table))
        return rows.new_zeros(len(table), *rows.shape[1:]).index_add_(0, ids, rows)

    return [
        as_gradient(weight),
        None if scorer.bias is None else as_gradient(bias.to(weight.dtype)),
    ]


def _zeros(like: Tensor, room: int, width: int, many_terms: bool) -> tuple[Tensor, Tensor]:
    """For the weight's rows and the bias's. A frequent class's bias may get a small, equal term
    from every row, and a sum of those drifts in float32."""
    if many_terms:
        return like.new_zeros(room, width), like.new_zeros(room, dtype=finest_dtype(like))
    both = like.new_zeros(room * (width + 1))  # one launch
    return both[: room * width].view(room, width), both[room * width :]


def _places(
    passes: Passes, p: Problem, first: Part, valid: Tensor, own: Part | None, is_compact: bool
) -> tuple[Tensor | None, Tensor]:
    """The class of each row that is summed into, or None for the whole table; and each entry's row.

    An entry that stands for nothing adds 0. Such entries are spread over all the rows, since adding
    to one place is slow on an accelerator.
    """
    table, ids = p.scorer.weight, first.ids
    if own is None and not is_compact:
        return None, ids
    unused = [~valid.flatten()]
    if drawn := len(ids) - valid.numel():
        unused.insert(0, valid.new_zeros(drawn))
    if own is not None:
        ids, unused = torch.cat([ids, own.ids]), [*unused, own.entries.grads.flatten() == 0]
    if not is_compact:
        turns = torch.arange(len(ids), device=ids.device)
        return None, torch.where(torch.cat(unused), turns % len(table), ids)
    if not len(ids):
        return ids, ids
    room = min(len(table), len(ids), _most_classes(p, len(first.ids)))
    spare = (
        torch.arange(room, device=ids.device) if p.sample is None else p.sample.shared.ids.flatten()
    )
    return passes.numbered(ids.masked_fill(torch.cat(unused), -1), room, spare)


def _most_classes(p: Problem, first: int) -> int:
    (groups, _, m), rows = p.sizes(), p.row_candidates()
    of_rows = 0 if rows is None else rows.row_ids.numel()
    return first + of_rows + (0 if p.thinning is None else groups * m)
