"""The four samplings. Each lays the classes along a line, and looks up points on it."""

import math

import torch
from torch import Tensor

from ..._core.candidates import Candidates
from ..._core.groups import in_groups, merge_repeats, out_of_groups
from ..records import RunningSums


def capping_scale(q: Tensor, m: int) -> Tensor:
    """The λ for which Σ min(1, λq) = m, for each row of q. Needs m < V.

    Capping the j largest classes would give λ = (m − j) / (mass of the rest). None of these
    guesses is too large, and one is right.
    """
    top, where = q.topk(m)
    rest = top.flip(1).cumsum(1) + q.scatter(1, where, 0.0).sum(1, keepdim=True)
    return (torch.arange(1, m + 1, device=q.device) / rest).amax(1, keepdim=True)


def tabulate(q: Tensor, m: int, sampling: str) -> RunningSums:
    """What it takes to draw m classes from each row of q, (K, V)."""
    if sampling == "iid":
        lengths = q
        expected = q * m
    elif sampling == "unique":
        lengths = q
        expected = q.clone()
    else:
        expected = lengths = (q * capping_scale(q, m)).clamp_(max=1)
    if sampling == "bernoulli":  # the rate at which "at least one arrival" has chance e
        lengths = expected.clamp(max=1 - 2**-53).neg_().log1p_().neg_()
    running_sum = lengths.cumsum(1)
    if sampling != "bernoulli":  # rounding must not leave a point beyond the last class
        running_sum.select(1, -1).fill_(math.inf)
    strata = torch.arange(m, dtype=q.dtype, device=q.device)
    return RunningSums(sampling, strata=strata, running_sums=running_sum, expected=expected)


def draw(
    sums: RunningSums, uniform: Tensor, target: Tensor, order: Tensor | None
) -> Candidates | None:
    """Sorted ids and their expected counts, (G, m), and the targets' counts, (N, T).

    ``uniform`` has a row of random points for each group, and the groups share the K rows of q in
    turn. An unused slot names a class that is in the step anyway. The result is None if
    "unique" needs more points.
    """
    sampling = sums.sampling
    running_sum = sums.running_sums
    groups = len(uniform)
    clusters = len(running_sum)
    if sampling == "stratified":
        ids = _search(running_sum, uniform + sums.strata)
    elif sampling == "iid":
        ids = _search(running_sum, uniform).sort().values
    elif sampling == "bernoulli":
        ids, unused = _arrivals(running_sum, uniform)
        ids = ids.where(~unused[:, :1], target.amax() if target.numel() else 0)
    else:
        found = _first_distinct(_search(running_sum, uniform), len(sums.strata))
        if found is None:
            return None
        ids, tries = found

    def expected_counts(of: Tensor) -> Tensor:  # (G, ...) ids
        counts = sums.expected.gather(1, of.reshape(clusters, -1)).view(groups, -1)
        if sampling == "unique":
            counts = -torch.expm1(torch.log1p(-counts) * tries)
        return counts.view(of.shape)

    expected = expected_counts(ids)
    if sampling == "bernoulli":
        expected.masked_fill_(unused, math.inf)
    if sampling == "iid":
        expected = merge_repeats(ids, expected)
    of_targets = expected_counts(in_groups(target, groups, order))
    return Candidates(ids, expected, out_of_groups(of_targets, len(target), order), order)


def _search(running_sum: Tensor, points: Tensor) -> Tensor:
    found = torch.searchsorted(running_sum, points.view(len(running_sum), -1), right=True)
    return found.view(points.shape)


def _differs_from_previous(sorted_ids: Tensor) -> Tensor:
    return sorted_ids.diff(prepend=sorted_ids[:, :1] - 1) != 0


def _first_distinct(stream: Tensor, m: int) -> tuple[Tensor, Tensor] | None:
    """The first m distinct classes of each row, and how many tries they took."""
    ids, tried_at = stream.sort(stable=True)
    first_tried_at = tried_at.where(_differs_from_previous(ids), stream.shape[1])
    last = first_tried_at.kthvalue(m, keepdim=True).values
    if last.max() >= stream.shape[1]:
        return None
    return ids[first_tried_at <= last].view(-1, m), last + 1


def _arrivals(running_sum: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """The classes that a Poisson process hits, padded to one width, and which slots are padding."""
    end = running_sum[:, -1:].repeat_interleave(len(uniform) // len(running_sum), 0)
    times = torch.log1p(-uniform).neg_().cumsum_(1)
    hit = _search(running_sum, times)
    new = _differs_from_previous(hit) & (times < end)
    sizes = new.sum(1, keepdim=True)
    unused = torch.arange(max(1, int(sizes.max())), device=end.device) >= sizes
    ids = torch.zeros_like(unused, dtype=torch.long).masked_scatter_(~unused, hit[new])
    return ids.cummax(1).values, unused
