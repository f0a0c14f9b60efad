"""The four ways to draw candidates from a proposal, each in O(m log V) a step."""

import math
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._core.batch import Batch, real_rows
from .._core.candidates import Candidates
from .._core.checks import MOST_DRAWN, check_choice, check_count
from .._core.devices import finest_dtype
from .._core.groups import in_groups
from .._kernels import dispatch
from .._kernels.records import SAMPLINGS, RunningSums, Thinning
from .._proposals.base import ExpectedCounts, Proposal, Snapshot
from .._torch.private import outside_selective_checkpointing
from .sample import Sample
from .sizes import count_samples

_DISTRIBUTED = dist.is_available()
_MOST_TRIES = 1 << 22  # for "unique", beyond 64 m


class Scheme(NamedTuple):
    """How to draw: the layer's options of the same names."""

    num_samples: int
    sampling: str
    groups: int | None

    def check(self, proposal: Proposal) -> None:
        check_choice("sampling", self.sampling, SAMPLINGS)
        is_iid = self.sampling == "iid"  # any other sample has at most V
        check_count("num_samples", self.num_samples, MOST_DRAWN if is_iid else None)
        if proposal._row_samples(self.num_samples) and self.sampling == "unique":
            name = type(proposal).__name__
            raise ValueError(f"{name} needs exact expected counts, which sampling='unique' lacks")
        if self.groups is not None:
            each = min(self.num_samples, MOST_DRAWN if is_iid else proposal.num_classes)
            check_count("groups", self.groups, min(MOST_DRAWN, (1 << 32) // each))
            if self.groups % proposal.clusters:
                raise ValueError(
                    f"groups must be a multiple of the proposal's {proposal.clusters} clusters,"
                    f" got {self.groups}"
                )

    def count_groups(self, proposal: Proposal, rows: int) -> int:
        """About two draws for each row: beyond that, a larger m is the better use of the time."""
        most = proposal.clusters * max(16, self.num_samples // 2)  # rows for a group a cluster
        return self.groups or proposal.clusters * max(1, (rows + most - 1) // most)

    def takes_all(self, num_classes: int) -> bool:
        return self.num_samples >= num_classes and self.sampling != "iid"


def as_scheme(
    num_samples: int | str, sampling: str, groups: int | None, num_classes: int
) -> Scheme:
    if num_samples == "all" and sampling == "iid":
        raise ValueError("num_samples='all' takes each class once, which sampling='iid' cannot do")
    return Scheme(count_samples(num_samples, num_classes), sampling, groups)


class Sampler(NamedTuple):
    """All that a draw depends on, but for the batch and the generator. It never changes."""

    num_classes: int
    excluded: Tensor | None
    groups: int
    row_samples: int
    sums: RunningSums | None  # None if the sample takes every class
    snapshot: Snapshot

    def draw(self, batch: Batch) -> Sample:
        return self.with_row_sample(batch, self.draw_shared(batch), self.expected_counts)

    def draw_shared(self, batch: Batch) -> Candidates:
        if self.sums is None:
            return self._every_class(batch)
        order = None
        if self.snapshot.order is not None:
            order = self.snapshot.order(in_groups(real_rows(batch), self.groups).flatten(0, 1))
        m = self.sums.strata.shape[0]
        uniform = draw_uniform(self.groups, _points_needed(self.sums), batch.hidden)
        while True:
            drawn = dispatch.draw(self.sums, uniform, batch.target, order)
            if drawn is not None:
                return drawn
            if uniform.numel() > _MOST_TRIES + 64 * m * self.groups:
                raise ValueError(
                    f"sampling='unique' found fewer than num_samples={m} distinct classes in"
                    f" {uniform.shape[1]} tries: the proposal is too peaked. Use 'stratified'."
                )
            more = draw_uniform(self.groups, uniform.shape[1], batch.hidden)
            uniform = torch.cat([uniform, more], 1)

    def expected_counts(self, groups: Tensor, ids: Tensor) -> Tensor:
        """An ``ExpectedCounts``. The groups share the rows of q in turn."""
        assert self.sums is not None
        return self.sums.expected[groups // (self.groups // len(self.sums.expected)), ids]

    def with_row_sample(self, batch: Batch, shared: Candidates, expected: ExpectedCounts) -> Sample:
        if self.sums is None:
            return Sample(shared, takes_all=self.excluded is None)
        if self.snapshot.draw_rows is None:
            return Sample(shared)
        uniform = draw_uniform(2, len(batch.hidden), batch.hidden)
        rows = self.snapshot.draw_rows(batch, shared, expected, uniform, self.row_samples)
        assert shared.target_expected_counts is not None
        of_targets = shared.target_expected_counts / rows.target_ratios
        return Sample(shared._replace(target_expected_counts=of_targets), rows=rows)

    def _every_class(self, batch: Batch) -> Candidates:
        ids = torch.arange(self.num_classes, device=batch.hidden.device)
        if self.excluded is not None:
            excluded = self.excluded.to(ids.device)
            ids = ids.index_fill(0, excluded, len(ids)).sort().values[: -len(excluded)]
        return Candidates(
            ids=ids[None],
            expected_counts=torch.ones_like(ids[None], dtype=torch.float64),
            target_expected_counts=torch.ones_like(batch.target, dtype=torch.float64),
        )


def count_allowed(proposal: Proposal, excluded: Tensor | None) -> int:
    return proposal.num_classes - (0 if excluded is None else excluded.shape[0])


def sampler_for(
    proposal: Proposal, batch: Batch, scheme: Scheme, excluded: Tensor | None
) -> Sampler:
    """For the proposal as it is now."""
    snapshot = proposal._snapshot(batch)
    row_samples = proposal._row_samples(scheme.num_samples)
    sums = None
    if not scheme.takes_all(count_allowed(proposal, excluded)):
        sums = _running_sums(proposal, scheme.num_samples - row_samples, scheme.sampling, excluded)
    return Sampler(
        num_classes=proposal.num_classes,
        excluded=excluded,
        groups=scheme.count_groups(proposal, batch.target.shape[0]),
        row_samples=row_samples,
        sums=sums,
        snapshot=snapshot,
    )


def draw_thinning(batch: Batch, k: int) -> Thinning:
    """It draws without gradients too, so that a call which checkpointing repeats draws alike."""
    with outside_selective_checkpointing():
        return Thinning(k.__index__(), draw_uniform(batch.hidden.shape[0], 1, batch.hidden))


def most_slots(m: float, sampling: str) -> int:
    """A Bernoulli sample is larger than this once in 1e20 draws."""
    return int(m + 10 * math.sqrt(m) + 20) if sampling == "bernoulli" else int(m)


def _running_sums(
    proposal: Proposal, m: int, sampling: str, excluded: Tensor | None
) -> RunningSums:
    """They cost O(V) to make, so they are kept until q or the excluded ids change."""
    last = proposal._from_probs((m, sampling), lambda q: {"q": q.view(proposal.clusters, -1)})
    if "sums" not in last or not _same(last["excluded"], excluded):
        with torch.inference_mode(False):
            last.update(sums=_tabulate(last["q"], m, sampling, excluded), excluded=excluded)
    sums: RunningSums = last["sums"]
    return sums


def _same(ids: Tensor | None, others: Tensor | None) -> bool:
    """Comparing values waits for the device, and a layer's ids stay in the same memory."""
    if ids is None or others is None or ids is others:
        return ids is others
    return (ids.data_ptr(), ids.shape) == (others.data_ptr(), others.shape) or ids.equal(others)


def _tabulate(q: Tensor, m: int, sampling: str, excluded: Tensor | None) -> RunningSums:
    if excluded is None:
        return dispatch.tabulate(q, m, sampling)
    excluded = excluded.to(q.device)
    q = q.index_fill(1, excluded, 0)
    sums = dispatch.tabulate(q.div_(q.sum(1, True)), m, sampling)
    if sampling != "bernoulli":  # rounding must not leave a point beyond the last class allowed
        ids = torch.arange(q.shape[1], device=q.device)
        sums.running_sums.masked_fill_(ids >= ids.index_fill(0, excluded, 0).amax(), torch.inf)
    # Padding may look one up, and row candidates leave alone what has a count of 1.
    sums.expected.index_fill_(1, excluded, 1)
    return sums


def _points_needed(sums: RunningSums) -> int:
    """Random numbers for each group. For "unique", that is a first guess."""
    if sums.sampling == "bernoulli":
        return most_slots(float(sums.running_sums[:, -1].max()), sums.sampling)
    m = sums.strata.shape[0]
    return {"stratified": 1, "iid": m, "unique": 2 * m}[sums.sampling]


def draw_uniform(groups: int, width: int, like: Tensor) -> Tensor:
    points = torch.rand(groups, width, dtype=finest_dtype(like), device=like.device)
    if _DISTRIBUTED and dist.is_initialized():
        # Ranks are often seeded alike. An offset for each rank, modulo 1, leaves points uniform.
        points.add_(dist.get_rank() * 0.6180339887498949).frac_()
    return points
