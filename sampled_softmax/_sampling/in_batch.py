"""The batch's own targets as further negatives, under one correction with the drawn ones."""

import math

import torch
from torch import Tensor

from .._batch import Batch
from .._groups import in_groups, merge_repeats, out_of_groups
from .._proposals import Proposal
from .candidates import Sample
from .schemes import Scheme, draw_own, draw_shared


def draw_with_targets(
    proposal: Proposal,
    batch: Batch,
    scheme: Scheme,
    excluded: Tensor | None,
    probs: Tensor,
    stay: str,
) -> Sample:
    """Among a row's n − 1 neighbours, class c is expected (n − 1)·probs[c] times, which adds to e.

    As with own draws, a class with e = 1 is left to the drawn sample. The loss must leave out all
    hits, the row's own target being one. Those that ``stay`` are then in the target's count: none
    for "", the neighbours' for "batch", and the drawn ones too for "all".
    """
    groups = scheme.groups or proposal.clusters  # every group would gather the whole batch
    drawn, table = draw_shared(proposal, batch, scheme.samples, scheme.sampling, groups, excluded)
    if table is None:
        return drawn
    (count, _), order, valid = batch.target.shape, drawn.order, batch.valid
    others = (valid.sum() - 1).clamp(min=0)

    def expected(ids: Tensor) -> tuple[Tensor, Tensor]:  # e of (G, ...) ids, without and with them
        e = table.expected.gather(1, ids.reshape(len(table.expected), -1)).view(ids.shape)
        return e, e.where(e == 1, e + others * probs[ids].double())

    targets = batch.target.t().expand(groups, -1).where(valid.t(), drawn.ids[:, :1])
    (e, mixed), (e_of_targets, of_targets) = expected(drawn.ids), expected(targets)
    of_targets = of_targets.where(valid.t() & (e_of_targets != 1), math.inf)
    ids, moved = torch.cat([drawn.ids, targets], 1).sort(stable=True)
    counts = torch.cat([drawn.expected_counts * mixed / e, of_targets], 1).gather(1, moved)
    sample = drawn._replace(ids=ids, expected_counts=merge_repeats(ids, counts))
    sample = draw_own(proposal, batch, scheme.samples, table, sample)

    grouped = in_groups(batch.target, groups, order)
    e, mixed = expected(grouped)
    times = _times(batch.target.where(valid, -1).t().sort().values, grouped.view(1, -1))
    times = times.view(e.shape).where((e != 1) & bool(stay), 1).clamp(min=1)
    if stay == "all":
        times = times + _times(drawn.ids, grouped[..., 0])[..., None]
    added, times = (out_of_groups(each, count, order) for each in (mixed - e, times))
    assert sample.target_expected_counts is not None
    sample = sample._replace(target_expected_counts=(added + sample.target_expected_counts) / times)
    if sample.own_ids is None or sample.own_counts is None or sample.discounts is None:
        return sample
    kept = torch.div(*expected(ids))[:, None].expand(-1, grouped.shape[1], -1)
    discounts = 1 / (1 + (1 / sample.discounts - 1) * out_of_groups(kept, count, order).float())
    return sample._replace(
        own_counts=sample.own_counts + others * probs[sample.own_ids], discounts=discounts
    )


def _times(sorted_ids: Tensor, ids: Tensor) -> Tensor:
    sorted_ids, ids = sorted_ids.contiguous(), ids.contiguous()
    return torch.searchsorted(sorted_ids, ids, right=True) - torch.searchsorted(sorted_ids, ids)
