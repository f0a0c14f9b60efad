"""Candidates that were drawn for one row alone, and their part of the loss.

They raise every class's expected count for that row, so the correction of a shared candidate also
differs from row to row. A kernel has one for a whole group, so both kinds are scored here.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import Batch, real_rows
from ..._core.candidates import Candidates
from ..._core.devices import finest_dtype
from ..._core.dtypes import sum_dtype, without_autocast
from ..._core.groups import group_of_rows, in_groups, is_in_row, out_of_groups
from ..._core.scorer import Scorer
from ..._core.sparsity import rows_of
from ..._kernels.records import LOWEST, LogSums, Problem, Thinning
from ..._kernels.row_logits import row_logits


class RowCandidates(NamedTuple):
    """A ``RowSample``. A *ratio* is a class's count in its group's sample, over its count here."""

    ids: Tensor  # (N, r)
    expected_counts: Tensor  # (N, r), inf for an unused one
    shared_ratios: Tensor  # (N, m), in float32
    target_ratios: Tensor  # (N, T)

    @staticmethod
    def empty(batch: Batch, slots: int, r: int) -> "RowCandidates":
        target = batch.target
        return RowCandidates(
            ids=target.new_empty(target.shape[0], r),
            expected_counts=target.new_empty(target.shape[0], r, dtype=finest_dtype(target)),
            shared_ratios=target.new_empty(target.shape[0], slots, dtype=torch.float32),
            target_ratios=target.new_empty(target.shape, dtype=finest_dtype(target)),
        )

    def ids_in_use(self) -> Tensor:
        return self.ids[self.expected_counts.isfinite()]

    def renumbered(self, new_ids: Callable[[Tensor], Tensor]) -> "RowCandidates":
        return self._replace(ids=new_ids(self.ids))

    def squared(self) -> "RowCandidates":
        return self._replace(
            expected_counts=self.expected_counts**2, shared_ratios=self.shared_ratios**2
        )

    def log_sums(self, problem: Problem, keeps_hits: bool, sparse: bool) -> LogSums:
        batch = problem.batch
        scorer = problem.scorer
        shared = problem.candidates
        assert shared is not None
        wide = sum_dtype(problem.dtype)
        hidden = scorer.unit(real_rows(batch).to(wide))
        group = group_of_rows(hidden.shape[0], shared.ids.shape[0], shared.order, hidden.device)
        shared_ids = shared.ids[group]
        # What is unused names a class that is in the step anyway, for a sparse gradient's sake.
        own_ids = self.ids.where(self.expected_counts.isfinite(), shared_ids[:, :1])

        counts = torch.cat(
            [shared.expected_counts[group] / self.shared_ratios, self.expected_counts], 1
        )
        is_left_out = torch.cat(
            [
                _is_left_out(problem, shared_ids, keeps_hits=problem.hits is None),
                _is_left_out(problem, own_ids, keeps_hits),
            ],
            1,
        )

        def corrected(own_logits: Tensor) -> Tensor:
            logits = torch.cat([_shared_logits(scorer, hidden, shared, sparse), own_logits], 1)
            logits = logits - counts.log().to(wide)
            return logits.masked_fill(is_left_out, LOWEST).clamp(min=LOWEST)

        def with_targets(ids: Tensor) -> list[Tensor]:
            ids_and_targets = _without_padding(batch, ids)
            logits = row_logits(scorer, hidden, ids_and_targets, sparse)
            return list(logits.split([ids.shape[1], batch.target.shape[1]], 1))

        with without_autocast(hidden):
            if problem.thinning is None:
                own_logits, target_logits = with_targets(own_ids)
                log_sum = corrected(own_logits).logsumexp(1, keepdim=True)
            else:
                with torch.no_grad():
                    logits = corrected(row_logits(scorer, hidden, own_ids, sparse))
                    slots = _slots_at_points(logits, problem.thinning)
                kept_ids = torch.cat([shared_ids, own_ids], 1).gather(1, slots)
                kept_logits, target_logits = with_targets(kept_ids)
                # The value is that of all candidates, and the gradient that of the kept ones.
                mean = kept_logits.clamp(min=LOWEST).mean(1, keepdim=True)
                log_sum = logits.logsumexp(1, keepdim=True) + (mean - mean.detach())

        if shared.target_expected_counts is not None:
            target_logits = target_logits - shared.target_expected_counts.log().to(wide)
        return LogSums(log_sum=log_sum, target_logits=target_logits)


def _without_padding(batch: Batch, ids: Tensor) -> Tensor:
    """``ids`` and the targets, (N, j + T). Padding names a class that a real row has."""
    ids = torch.cat([ids, batch.target.where(batch.valid, ids[:, :1])], 1)
    if not len(ids):
        return ids
    is_real = batch.valid.any(1, keepdim=True)
    return ids.where(is_real, ids[is_real.int().argmax(0)])


def _is_left_out(problem: Problem, ids: Tensor, keeps_hits: bool) -> Tensor:
    """``ids`` are (N, j). A row's ``exclude`` never takes its target away."""
    targets = problem.batch.target.where(problem.batch.valid, -1)
    is_hit = is_in_row(ids, targets)
    is_left_out = torch.zeros_like(is_hit) if keeps_hits else is_hit
    if problem.scorer.excluded is not None:
        is_left_out = is_left_out | problem.scorer.excludes(ids)
    if problem.exclude is None:
        return is_left_out
    return is_left_out | (is_in_row(ids, problem.exclude) & ~is_hit)


def _slots_at_points(logits: Tensor, thinning: Thinning) -> Tensor:
    k = thinning.gradient_samples
    ends = logits.softmax(1).cumsum(1, dtype=thinning.offsets.dtype)
    points = (thinning.offsets + torch.arange(k, device=logits.device)) / k * ends[:, -1:]
    return torch.searchsorted(ends, points, right=True).clamp(max=logits.shape[1] - 1)


def _shared_logits(scorer: Scorer, hidden: Tensor, shared: Candidates, sparse: bool) -> Tensor:
    """(N, m)."""
    vectors = scorer.unit(rows_of(scorer.weight, shared.ids, sparse).to(hidden.dtype))
    products = in_groups(hidden, shared.ids.shape[0], shared.order) @ vectors.mT
    if scorer.bias is not None:
        products = products + rows_of(scorer.bias, shared.ids, sparse)[:, None]
    return scorer.capped(out_of_groups(products, hidden.shape[0], shared.order))
