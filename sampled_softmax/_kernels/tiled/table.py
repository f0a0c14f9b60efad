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
        ids, places = _places(p, first, valid, own, is_compact)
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
        return like.new_zeros(room, width), like.new_zeros(room, dtype=finest_dtype(like.device))
    both = like.new_zeros(room * (width + 1))  # one launch
    return both[:-room].view(room, width), both[-room:]


def _places(
    p: Problem, first: Part, valid: Tensor, own: Part | None, is_compact: bool
) -> tuple[Tensor | None, Tensor]:
    """The class of each row that is summed into, or None for the whole table; and each entry's row.

    An entry that stands for nothing adds 0. Such entries are spread over all the rows, since adding
    to one place is slow on an accelerator.
    """
    table, ids = p.scorer.weight, first.ids
    if own is None and not is_compact:
        return None, ids
    counts = [valid.new_ones(len(ids) - valid.numel()), valid.flatten()]
    if own is not None:
        ids, counts = torch.cat([ids, own.ids]), [*counts, own.entries.grads.flatten() != 0]
    is_real, turns = torch.cat(counts), torch.arange(len(ids), device=ids.device)
    if not is_compact:
        return None, ids.where(is_real, turns % len(table))
    room = max(1, min(len(table), len(ids), _most_classes(p, len(first.ids))))
    distinct, places = _numbered(ids.masked_fill(~is_real, -1), room)
    return distinct.where(distinct >= 0, _in_turn(p, room)), places.where(is_real, turns % room)


def _most_classes(p: Problem, first: int) -> int:
    (groups, _, m), rows = p.sizes(), p.row_candidates()
    of_rows = 0 if rows is None else rows.row_ids.numel()
    return first + of_rows + (0 if p.thinning is None else groups * m)


def _numbered(ids: Tensor, room: int) -> tuple[Tensor, Tensor]:
    """The distinct ids other than −1, sorted and then repeated to fill the room, or −1 if there is
    none. Also each id's first place among them."""
    if not len(ids):
        return ids.new_full((room,), -1), ids
    ordered, order = ids.sort()
    counts = (ordered.diff(prepend=ordered.new_full((1,), -1)) > 0).cumsum(0)
    wanted = torch.arange(room, device=ids.device) % counts[-1].clamp(min=1)
    firsts = torch.searchsorted(counts[:-1], wanted, right=True)
    return ordered[firsts], torch.empty_like(order).scatter_(0, order, counts - 1)


def _in_turn(p: Problem, count: int) -> Tensor:
    """The candidates' ids, again and again. They fill the gradient of a batch of padding."""
    turns = torch.arange(count, device=p.batch.target.device)
    if p.sample is None:
        return turns % len(p.scorer.weight)
    return p.sample.shared.ids.flatten()[turns % p.sample.shared.ids.numel()]
