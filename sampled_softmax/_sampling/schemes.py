"""The four ways to draw candidates from a proposal, each in O(m log V) a step."""

import math
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .. import _kernels
from .._batch import Batch, real_rows
from .._checks import check_choice, check_count
from .._groups import in_groups
from .._proposals import Indexed, Proposal
from .candidates import Sample
from .index import index_for
from .tables import table_for

SAMPLINGS = ("iid", "unique", "bernoulli", "stratified")
_DISTRIBUTED = dist.is_available()
_MOST_TRIES = 1 << 22  # for "unique", beyond 64 m


class Scheme(NamedTuple):
    samples: int
    sampling: str
    groups: int | None


def check_sampling(proposal: Proposal, num_samples: int, sampling: str, groups: int | None) -> None:
    check_count("num_samples", num_samples)
    check_choice("sampling", sampling, SAMPLINGS)
    if proposal._row_samples(num_samples) and sampling == "unique":
        raise ValueError("Indexed needs exact expected counts, which sampling='unique' lacks")
    if groups is not None:
        check_count("groups", groups)
        if groups % (clusters := proposal.clusters):
            raise ValueError(
                f"groups must be a multiple of the proposal's {clusters} clusters, got {groups}"
            )


def check_proposal(proposal: Proposal, num_classes: int) -> None:
    if not isinstance(proposal, Proposal):
        kind = proposal if isinstance(proposal, type) else type(proposal).__name__
        raise TypeError(f"proposal must be an instance of Proposal, got {kind}")
    if proposal.num_classes != num_classes:
        raise ValueError(f"proposal has {proposal.num_classes} classes, expected {num_classes}")


def _all_taken(proposal: Proposal, m: int, sampling: str, excluded: Tensor | None) -> int:
    """How many classes there are, if a sample of m takes them all; else 0."""
    size = proposal.num_classes - (0 if excluded is None else excluded.shape[0])
    return size if m >= size and sampling != "iid" else 0


def count_groups(proposal: Proposal, rows: int, num_samples: int, groups: int | None) -> int:
    """About two draws for each row: beyond that, a larger m is the better use of the time."""
    if groups is not None:
        return groups
    most = proposal.clusters * max(16, num_samples // 2)  # rows for one group of each cluster
    return proposal.clusters * max(1, (rows + most - 1) // most)


def shapes_of(
    proposal: Proposal, m: int, sampling: str, groups: int, excluded: Tensor | None
) -> tuple[int, int, int, bool]:
    """What ``draw`` gives: groups, the most slots of each, own draws, and whether an order."""
    if size := _all_taken(proposal, m, sampling, excluded):
        return 1, size, 0, False
    r = proposal._row_samples(m)
    width = _ten_sigmas_above(m - r) if sampling == "bernoulli" else m - r  # passed once in 1e20
    return groups, width, r, proposal.clusters > 1


def draw(
    proposal: Proposal,
    batch: Batch,
    m: int,
    sampling: str,
    groups: int,
    excluded: Tensor | None = None,
) -> Sample:
    sample, table = draw_shared(proposal, batch, m, sampling, groups, excluded)
    return sample if table is None else draw_own(proposal, batch, m, table, sample)


def draw_shared(
    proposal: Proposal, batch: Batch, m: int, sampling: str, groups: int, excluded: Tensor | None
) -> tuple[Sample, _kernels.Table | None]:
    """The groups' samples, and the table that they came from unless they take every class."""
    device = batch.hidden.device
    if proposal._device != device:
        proposal._move(device)
    if size := _all_taken(proposal, m, sampling, excluded):
        ids = torch.arange(proposal.num_classes, device=device)
        if excluded is not None:
            ids = ids.index_fill_(0, excluded, len(ids)).sort().values[:size]
        ones = [torch.ones_like(each, dtype=torch.float64) for each in (ids[None], batch.target)]
        return Sample(ids[None], *ones), None

    kernel, table = table_for(proposal, m - proposal._row_samples(m), sampling, excluded)
    order = None
    if proposal.clusters > 1:
        order = proposal._order(in_groups(real_rows(batch), groups).flatten(0, 1))

    uniform = _uniform(groups, _points_needed(table), device)
    while (drawn := kernel.draw(table, uniform, batch.target, order)) is None:
        if uniform.numel() > _MOST_TRIES + 64 * m * groups:
            raise ValueError(
                f"sampling='unique' found fewer than num_samples={m} distinct classes in"
                f" {uniform.shape[1]} tries: the proposal is too peaked. Use 'stratified'."
            )
        uniform = torch.cat([uniform, _uniform(groups, uniform.shape[1], device)], 1)
    return Sample(*drawn, order), table


def draw_own(
    proposal: Proposal, batch: Batch, m: int, table: _kernels.Table, shared: Sample
) -> Sample:
    """Add the candidates of each row's own, if the proposal has any."""
    if not isinstance(proposal, Indexed):
        return shared
    hidden, target, valid = batch
    if hidden.shape[1] != proposal.in_features:
        width = proposal.in_features
        raise ValueError(f"Indexed has in_features={width}, input has {hidden.shape[1]}")
    index, uniform = index_for(proposal), _uniform(2, len(hidden), hidden.device)
    rows = _kernels.Problem(
        hidden, index.centres, None, target, valid, ids=shared.ids, order=shared.order
    )
    own_ids, own_counts, of_targets, discounts = _kernels.for_problem(rows).draw_own(
        index, table.expected, uniform, proposal._row_samples(m), rows
    )
    return Sample(*shared[:2], of_targets, shared.order, own_ids, own_counts, discounts)


def _points_needed(table: _kernels.Table) -> int:
    """Random numbers for each group. For "unique", that is a first guess."""
    if table.sampling == "bernoulli":
        return _ten_sigmas_above(float(table.running_sum[:, -1].max()))
    return {"stratified": 1, "iid": table.samples, "unique": 2 * table.samples}[table.sampling]


def _uniform(groups: int, width: int, device: torch.device) -> Tensor:
    points = torch.rand(groups, width, dtype=torch.float64, device=device)
    if _DISTRIBUTED and dist.is_initialized():
        # Ranks are often seeded alike. Turning the circle keeps the points uniform.
        points.add_(dist.get_rank() * 0.6180339887498949).frac_()
    return points


def _ten_sigmas_above(mean: float) -> int:
    return int(mean + 10 * math.sqrt(mean) + 20)
