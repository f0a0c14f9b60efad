"""The batch's targets as further negatives, under one correction with the drawn ones."""

import math

import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.candidates import Candidates
from .._core.groups import group_of_rows, in_groups, merge_repeats, out_of_groups, weights_of
from .sample import Sample
from .sampler import Sampler


def draw_with_targets(
    sampler: Sampler, batch: Batch, probs: Tensor, keeps_batch_hits: bool, keeps_drawn_hits: bool
) -> Sample:
    """Among a row's n − 1 neighbours, class c is expected (n − 1)·probs[c] times, which adds to e.

    A class with e = 1 is left to the drawn sample. The loss must leave out all hits, since the
    row's target is one. Those that are kept join the target's term instead: its e is divided by how
    often it stands there.
    """
    drawn = sampler.draw_shared(batch)
    if sampler.sums is None:
        return Sample(drawn)
    neighbours = (batch.valid.sum() - 1).clamp(min=0)
    groups = torch.arange(sampler.groups, device=probs.device)[:, None]
    group = group_of_rows(len(batch.target), sampler.groups, drawn.order, probs.device)[:, None]

    def with_batch(groups: Tensor, ids: Tensor) -> Tensor:
        counts = sampler.expected_counts(groups, ids)
        return counts.where(counts == 1, counts + neighbours * probs[ids].double())

    # Every group gets all of the batch's targets.
    is_real = batch.valid.t()
    targets = batch.target.t().expand(sampler.groups, -1).where(is_real, drawn.ids[:, :1])
    of_targets = with_batch(groups, targets)
    is_used = is_real & (sampler.expected_counts(groups, targets) != 1)
    raised = with_batch(groups, drawn.ids) / sampler.expected_counts(groups, drawn.ids)
    counts = torch.cat([drawn.expected_counts * raised, of_targets.where(is_used, math.inf)], 1)
    ids, moved = torch.cat([drawn.ids, targets], 1).sort(stable=True)

    times = _times_in_own_term(sampler, batch, drawn, group, keeps_batch_hits, keeps_drawn_hits)
    shared = drawn._replace(
        ids=ids,
        expected_counts=merge_repeats(ids, counts.gather(1, moved)),
        target_expected_counts=with_batch(group, batch.target) / times,
    )
    return sampler.with_row_sample(batch, shared, with_batch)


def _times_in_own_term(
    sampler: Sampler,
    batch: Batch,
    drawn: Candidates,
    group: Tensor,
    keeps_batch_hits: bool,
    keeps_drawn_hits: bool,
) -> Tensor:
    """How often each row's target stands in its normaliser, (N, 1)."""
    counts = sampler.expected_counts(group, batch.target)
    times = torch.ones_like(counts)
    if keeps_batch_hits:
        targets = batch.target.where(batch.valid, -1).flatten().sort().values
        first = torch.searchsorted(targets, batch.target)
        end = torch.searchsorted(targets, batch.target, right=True)
        times = times.where(counts == 1, (end - first).clamp(min=1))
    if keeps_drawn_hits:
        grouped = in_groups(batch.target[:, 0], sampler.groups, drawn.order)
        weights = weights_of(grouped, drawn.ids, drawn.expected_counts)
        times = times + counts * out_of_groups(weights, len(times), drawn.order)[:, None]
    return times
