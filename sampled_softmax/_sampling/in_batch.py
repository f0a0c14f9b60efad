"""The batch's targets as further negatives, under one correction with the drawn ones."""

import math

import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.groups import in_groups, merge_repeats, out_of_groups, weights_of
from .._core.sample import RowCandidates, Sample
from .sampler import Sampler


def draw_with_targets(
    sampler: Sampler, batch: Batch, probs: Tensor, keeps_batch_hits: bool, keeps_drawn_hits: bool
) -> Sample:
    """Among a row's n − 1 neighbours, class c is expected (n − 1)·probs[c] times, which adds to e.

    As with row candidates, a class with e = 1 is left to the drawn sample. The loss must leave out
    all hits, since the row's target is one. Those that are kept join the target's term instead:
    its e is divided by how often it stands there.
    """
    drawn, sums, groups = sampler.draw_shared(batch), sampler.sums, sampler.groups
    if sums is None:
        return Sample(drawn)
    valid, others = batch.valid, (batch.valid.sum() - 1).clamp(min=0)

    def expected(ids: Tensor) -> tuple[Tensor, Tensor]:  # e of (G, ...) ids, without and with them
        e = sums.expected.gather(1, ids.reshape(len(sums.expected), -1)).view(ids.shape)
        return e, e.where(e == 1, e + others * probs[ids].double())

    def by_row(grouped: Tensor) -> Tensor:
        return out_of_groups(grouped, len(valid), drawn.order)

    targets = batch.target.t().expand(groups, -1).where(valid.t(), drawn.ids[:, :1])
    (e, mixed), (e_of_targets, of_targets) = expected(drawn.ids), expected(targets)
    of_targets = of_targets.where(valid.t() & (e_of_targets != 1), math.inf)
    ids, moved = torch.cat([drawn.ids, targets], 1).sort(stable=True)
    counts = torch.cat([drawn.expected_counts * mixed / e, of_targets], 1).gather(1, moved)
    shared = drawn._replace(ids=ids, expected_counts=merge_repeats(ids, counts))
    shared, rows, _ = sampler.with_row_candidates(batch, shared)

    grouped = in_groups(batch.target, groups, drawn.order)
    e, mixed = expected(grouped)
    times = torch.ones_like(e)
    if keeps_batch_hits:
        ordered = batch.target.where(valid, -1).flatten().sort().values
        ends = [torch.searchsorted(ordered, grouped, right=right) for right in (False, True)]
        times = times.where(e == 1, (ends[1] - ends[0]).clamp(min=1))
    if keeps_drawn_hits:
        times = times + e * weights_of(grouped[..., 0], drawn.ids, drawn.expected_counts)[..., None]
    assert shared.target_expected_counts is not None
    of_targets = (shared.target_expected_counts + by_row(mixed - e)) / by_row(times)
    if rows is not None:
        shares = by_row(torch.div(*expected(ids)).float()[:, None].expand(-1, grouped.shape[1], -1))
        row_counts = rows.row_expected_counts + others * probs[rows.row_ids]
        rows = RowCandidates(
            rows.row_ids, row_counts, 1 / (1 + (1 / rows.count_ratios - 1) * shares)
        )
    return Sample(shared._replace(target_expected_counts=of_targets), rows)
