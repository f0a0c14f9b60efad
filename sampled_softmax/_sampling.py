"""The four ways to draw candidates from a proposal, each in O(m log V) a step."""

import math

import torch
import torch.distributed as dist
from torch import Tensor

from ._batch import Batch, in_groups, out_of_groups
from ._candidates import Candidates, merge_repeats
from ._checks import check_choice, check_count
from ._proposals import Proposal

SAMPLINGS = ("iid", "unique", "bernoulli", "stratified")
_MOST_TRIES = 1 << 22  # for "unique", beyond 64 m


def check_sampling(proposal: Proposal, num_samples: int, sampling: str, groups: int | None) -> None:
    check_count("num_samples", num_samples)
    check_choice("sampling", sampling, SAMPLINGS)
    if groups is not None:
        check_count("groups", groups)
        if groups % (clusters := proposal.clusters):
            raise ValueError(
                f"groups must be a multiple of the proposal's {clusters} clusters, got {groups}"
            )


def check_proposal(proposal: Proposal, num_classes: int) -> None:
    if not isinstance(proposal, Proposal):
        raise TypeError(f"proposal must be a Proposal, got {type(proposal).__name__}")
    if proposal.num_classes != num_classes:
        raise ValueError(f"proposal has {proposal.num_classes} classes, expected {num_classes}")


def takes_every_class(proposal: Proposal, num_samples: int, sampling: str) -> bool:
    return num_samples >= proposal.num_classes and sampling != "iid"


def count_groups(proposal: Proposal, rows: int, num_samples: int, groups: int | None) -> int:
    """Small samples gain the most from groups and cost the least, so they get the most."""
    clusters = proposal.clusters
    if groups is None:
        return clusters * max(
            1, rows // (clusters * max(16, num_samples // 2, num_samples**2 // 512))
        )
    return groups


def most_slots(num_samples: int, sampling: str) -> int:
    """A width that a sample exceeds with a chance below 1e-20."""
    return _ten_sigmas_above(num_samples) if sampling == "bernoulli" else num_samples


def draw(proposal: Proposal, batch: Batch, m: int, sampling: str, groups: int) -> Candidates:
    """Candidates whose ids are sorted, with a class's whole weight on the first of its slots."""
    device = batch.hidden.device
    proposal._move(device)
    if takes_every_class(proposal, m, sampling):
        ids = torch.arange(proposal.num_classes, device=device).unsqueeze(0)
        ones = [torch.ones_like(each, dtype=torch.float64) for each in (ids, batch.target)]
        return Candidates(ids, *ones)

    if (m, sampling) not in proposal._derived:
        q = proposal.probs.view(proposal.clusters, -1)
        proposal._derived[m, sampling] = _tabulate(q, m, sampling)
    chances, running_sum = proposal._derived[m, sampling]

    unused = None
    if sampling == "stratified":
        steps = torch.arange(m, dtype=torch.float64, device=device)
        ids = _search(running_sum, _uniform(groups, 1, device) + steps)
    elif sampling == "iid":
        ids = _search(running_sum, _uniform(groups, m, device)).sort().values
    elif sampling == "unique":
        ids, tries = _first_distinct(running_sum, groups, m)
    else:
        ids, unused = _arrivals(running_sum, groups)

    def expected_counts(of: Tensor) -> Tensor:  # (G, ...) ids
        if proposal.clusters == 1:
            found = chances.take(of)
        else:
            found = chances.gather(1, of.reshape(proposal.clusters, -1)).view(of.shape)
        if sampling == "unique":
            return -torch.expm1(torch.log1p(-found.flatten(1)) * tries).view(of.shape)
        return found

    expected = expected_counts(ids)
    if unused is not None:
        expected.masked_fill_(unused, math.inf)
    if sampling == "iid":
        expected = merge_repeats(ids, expected)
    if proposal.clusters == 1 and sampling != "unique":  # all groups have the same e
        return Candidates(ids, expected, expected_counts(batch.target))
    order = proposal._order(in_groups(batch.hidden, groups).flatten(0, 1))
    of_targets = expected_counts(in_groups(batch.target, groups, order))
    return Candidates(ids, expected, out_of_groups(of_targets, len(batch.target), order), order)


def capping_scale(q: Tensor, m: int) -> Tensor:
    """The λ for which Σ min(1, λq) = m, for each row of q. Needs m < V.

    Capping the j largest classes would give λ = (m − j) / (mass of the rest). None of these
    guesses is too large, and one is right.
    """
    top, where = q.topk(m)
    rest = top.flip(1).cumsum(1) + q.scatter(1, where, 0.0).sum(1, keepdim=True)
    return (torch.arange(1, m + 1, device=q.device) / rest).amax(1, keepdim=True)


def _tabulate(q: Tensor, m: int, sampling: str) -> tuple[Tensor, Tensor]:
    """The expected counts (for "unique", q itself), and the running sum that a draw searches."""
    if sampling in ("iid", "unique"):
        return q * m if sampling == "iid" else q, q.cumsum(1)
    expected = (q * capping_scale(q, m)).clamp_(max=1)
    if sampling == "stratified":
        return expected, expected.cumsum(1)
    # The rate at which "at least one arrival" has chance e.
    return expected, expected.clamp(max=1 - 2**-53).neg_().log1p_().neg_().cumsum_(1)


def _uniform(groups: int, width: int, device: torch.device) -> Tensor:
    points = torch.rand(groups, width, dtype=torch.float64, device=device)
    if dist.is_available() and dist.is_initialized():
        # Ranks are often seeded alike. Turning the circle keeps the points uniform.
        points.add_(dist.get_rank() * 0.6180339887498949).frac_()
    return points


def _search(running_sum: Tensor, points: Tensor) -> Tensor:
    clusters, num_classes = running_sum.shape
    ids = torch.searchsorted(running_sum, points.view(clusters, -1), right=True)
    return ids.clamp_max_(num_classes - 1).view(points.shape)


def _differs_from_previous(sorted_ids: Tensor) -> Tensor:
    return sorted_ids.diff(prepend=sorted_ids[:, :1] - 1) != 0


def _first_distinct(running_sum: Tensor, groups: int, m: int) -> tuple[Tensor, Tensor]:
    """The first m distinct classes of an iid stream, and how many tries they took."""
    stream = _search(running_sum, _uniform(groups, 2 * m, running_sum.device))
    while True:
        ids, tried_at = stream.sort(stable=True)
        first_tried_at = tried_at.where(_differs_from_previous(ids), stream.shape[1])
        last = first_tried_at.kthvalue(m, keepdim=True).values
        if last.max() < stream.shape[1]:
            return ids[first_tried_at <= last].view(groups, m), last + 1
        if stream.numel() > _MOST_TRIES + 64 * m * groups:
            raise ValueError(
                f"sampling='unique' found fewer than num_samples={m} distinct classes in"
                f" {stream.shape[1]} tries: the proposal is too peaked. Use 'stratified'."
            )
        more = _search(running_sum, _uniform(groups, stream.shape[1], stream.device))
        stream = torch.cat([stream, more], 1)


def _arrivals(running_sum: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """The classes that a Poisson process hits, padded to one width, and which slots are padding."""
    end = running_sum[:, -1:].repeat_interleave(groups // len(running_sum), 0)
    gaps = -torch.log1p(-_uniform(groups, _ten_sigmas_above(float(end.max())), end.device))
    times = gaps.cumsum_(1)
    hit = _search(running_sum, times)
    new = _differs_from_previous(hit) & (times < end)
    sizes = new.sum(1, keepdim=True)
    unused = torch.arange(max(1, int(sizes.max())), device=end.device) >= sizes
    ids = torch.zeros_like(unused, dtype=torch.long).masked_scatter_(~unused, hit[new])
    return ids.cummax(1).values, unused


def _ten_sigmas_above(mean: float) -> int:
    return int(mean + 10 * math.sqrt(mean) + 20)
