"""A tile of logits. It is held in at least float32, and read as few times as can be."""

import torch
from torch import Tensor

from ...records import LOWEST, Problem, Statistics, Thinning
from ...tiled.logits import leave_out, score
from ...tiled.passes import Columns, Kept, Operands
from ...tiled.tiles import Tile, segment_size
from .points import counts_of, located, segments_at, slots_at

_SMALL = 1 << 21  # logits, over which a pass costs less than the operators that would spare it


class Logits:
    def __init__(
        self,
        problem: Problem,
        operands: Operands,
        columns: Columns,
        tile: Tile,
        with_statistics: bool = False,
    ) -> None:
        columns = columns.of_groups(tile.groups)
        hidden = tile.of(operands.hidden)
        logits, self.cap_derivatives = score(
            problem.scorer, hidden, columns.vectors, columns.offsets
        )
        if columns.corrections is not None:
            logits += columns.corrections[:, None]
        _leave_out_lists(logits, problem, columns, tile)

        self.dtype = problem.dtype
        self.slots = problem.sizes().slots
        self.probs = logits.softmax(2)
        # Any part of a row gives its log_sum: the part's own, less the log of its probability.
        if problem.thinning is not None:
            size = segment_size(self.slots)
            shape = tile.rows.stop - tile.rows.start, logits.shape[2] // size, size
            self.segments = self.probs.view(shape)
            self.lengths = self.segments.sum(2)
            probability, longest = self.lengths.max(1, keepdim=True)
            log_sum = segments_at(logits.view(shape), longest).logsumexp(2) - probability.log()
        elif logits.numel() > _SMALL:
            probability, likeliest = self.probs.max(2, keepdim=True)
            log_sum = logits.gather(2, likeliest) - probability.log()
        else:
            log_sum = logits.logsumexp(2)
        self.log_sum = log_sum.view(-1, 1)

        if with_statistics:
            self.top, self.top_slot = logits.flatten(0, 1).max(1, keepdim=True)
            self.entropy = _entropy(self.probs.flatten(0, 1), logits.flatten(0, 1), self.top)

    def statistics(self) -> Statistics:
        top_share = self.probs.flatten(0, 1).gather(1, self.top_slot)
        return Statistics(
            entropy=self.entropy,
            top_logits=self.top,
            top_ids=self.top_slot,
            rest=(1 - top_share) / top_share,
        )

    def leave_out_top(self) -> Tensor | None:
        self.probs.flatten(0, 1).scatter_(1, self.top_slot, 0)
        segment = self.top_slot // self.segments.shape[2]
        self.lengths.scatter_(1, segment, segments_at(self.segments, segment).sum(2))
        if self.cap_derivatives is None:
            return None
        return self.cap_derivatives.flatten(0, 1).gather(1, self.top_slot)

    def weights(self, log_sum: Tensor, factors: Tensor | float) -> Tensor:
        probs = self.probs
        if self.cap_derivatives is not None:
            probs.mul_(self.cap_derivatives)
        if log_sum is not self.log_sum:  # it is of more candidates than this tile has
            factors = (self.log_sum - log_sum).exp_().mul_(factors)
        if isinstance(factors, Tensor):
            factors = factors.view(*probs.shape[:2], 1)
        elif factors == 1:
            return probs.to(self.dtype)
        out = probs if probs.dtype == self.dtype else torch.empty_like(probs, dtype=self.dtype)
        return torch.mul(probs, factors, out=out)

    def keep(self, thinning: Thinning) -> Kept:
        slots = slots_at(self.segments, located(self.lengths, thinning)).clamp_(max=self.slots - 1)
        # ⌈p⌉ keeps out a class that only rounding has led to, and lets an overflow through.
        is_possible = self.probs.flatten(0, 1).gather(1, slots).ceil_()
        weights = is_possible.mul_(counts_of(slots)).div_(thinning.gradient_samples)
        if self.cap_derivatives is not None:
            weights *= self.cap_derivatives.flatten(0, 1).gather(1, slots)
        return Kept(slots, weights)


def row_log_sums(logits: Tensor) -> Tensor:
    return logits.logsumexp(1, keepdim=True)


def _leave_out_lists(logits: Tensor, problem: Problem, columns: Columns, tile: Tile) -> None:
    ids = None
    if problem.candidates is not None:
        ids = problem.candidates.ids[tile.groups, columns.slots()]
    if problem.hits is not None and ids is not None and logits.numel() <= _SMALL:
        for hits in tile.of(problem.hits).split(1, 2):
            logits.masked_fill_(ids[:, None] == hits, LOWEST)
    elif problem.hits is not None:
        leave_out(logits, tile.of(problem.hits), ids, columns.start, LOWEST)
    if problem.exclude is not None:
        leave_out(logits, tile.of(problem.exclude), ids, columns.start, LOWEST)


def _entropy(probs: Tensor, logits: Tensor, top: Tensor) -> Tensor:
    """It may write to the logits. ``entr`` reads least, but on a CPU takes one number at a time."""
    if not probs.is_cpu:
        return torch.special.entr(probs).sum(1, keepdim=True)  # type: ignore[no-any-return]
    top_log_prob = probs.amax(1, keepdim=True).log()
    return -top_log_prob - logits.sub_(top).mul_(probs).sum(1, keepdim=True)
