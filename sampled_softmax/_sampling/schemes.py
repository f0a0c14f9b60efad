"""The four ways to draw candidates from a proposal, each in O(m log V) a step."""

import math

import torch
import torch.distributed as dist
from torch import Tensor

from .. import _kernels
from .._batch import Batch, real_rows
from .._checks import check_choice, check_count
from .._groups import in_groups
from .._proposals import Proposal
from .candidates import Candidates
from .tables import table_for

SAMPLINGS = ("iid", "unique", "bernoulli", "stratified")
_DISTRIBUTED = dist.is_available()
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


def shapes_of(proposal: Proposal, m: int, sampling: str, groups: int) -> tuple[int, int, bool]:
    """What ``draw`` gives: how many groups, the most slots of each, and whether it has an order."""
    if takes_every_class(proposal, m, sampling):
        return 1, proposal.num_classes, False
    width = _ten_sigmas_above(m) if sampling == "bernoulli" else m  # passed with a chance of 1e-20
    return groups, width, proposal.clusters > 1


def draw(proposal: Proposal, batch: Batch, m: int, sampling: str, groups: int) -> Candidates:
    """Candidates whose ids are sorted, with a class's whole weight on the first of its slots."""
    device = batch.hidden.device
    if proposal._device != device:
        proposal._move(device)
    if takes_every_class(proposal, m, sampling):
        ids = torch.arange(proposal.num_classes, device=device).unsqueeze(0)
        ones = [torch.ones_like(each, dtype=torch.float64) for each in (ids, batch.target)]
        return Candidates(ids, *ones)

    kernel, table = table_for(proposal, m, sampling)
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
    return Candidates(*drawn, order)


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
