"""A tile of logits. It is held in at least float32, and read as few times as can be."""

import torch
from torch import Tensor

from ...records import LOWEST, Problem, Statistics, Thinning
from ...tiled.passes import Columns, Operands
from ...tiled.scores import leave_out, score
from ...tiled.tiles import Tile, stretch_of

_SMALL = 1 << 21  # logits, over which a pass costs less than the operators that would spare it


class Logits:
    def __init__(
        self, p: Problem, o: Operands, columns: Columns, tile: Tile, with_statistics: bool = False
    ) -> None:
        vectors, offsets, corrections = (x if x is None else x[tile.groups] for x in columns[:3])
        assert vectors is not None
        logits, self.derivatives = score(p.scorer, tile.of(o.hidden), vectors, offsets)
        slots = slice(columns.start, columns.start + vectors.shape[1])
        if corrections is not None:
            logits += corrections[:, None]
        if (rows := p.row_candidates()) is not None:
            logits += tile.of(rows.count_ratios)[..., slots].log()
        ids = None if p.sample is None else p.sample.shared.ids[tile.groups, slots]
        if p.hits is not None and ids is not None and logits.numel() <= _SMALL:
            for each in tile.of(p.hits).split(1, 2):
                logits.masked_fill_(ids[:, None] == each, LOWEST)
        elif p.hits is not None:
            leave_out(logits, tile.of(p.hits), ids, slots.start, LOWEST)
        if p.left_out is not None:
            leave_out(logits, tile.of(p.left_out), ids, slots.start, LOWEST)

        self.dtype, self.slots, self.probs = p.dtype, p.sizes()[2], logits.softmax(2)
        # Any part of a row gives its log_sum: the part's own, less the log of its probability.
        if p.thinning is not None:
            stretch = stretch_of(self.slots)
            cut = (tile.rows.stop - tile.rows.start, vectors.shape[1] // stretch, stretch)
            self.stretches = self.probs.view(cut)
            self.lengths = self.stretches.sum(2)
            probability, longest = self.lengths.max(1, True)
            log_sum = _stretches_at(logits.view(cut), longest).logsumexp(2) - probability.log()
        elif logits.numel() > _SMALL:
            probability, likeliest = self.probs.max(2, True)
            log_sum = logits.gather(2, likeliest) - probability.log()
        else:
            log_sum = logits.logsumexp(2)
        self.own_log_sum = log_sum.view(-1, 1)
        if with_statistics:
            self.top, self.top_slot = logits.flatten(0, 1).max(1, True)
            self.entropy = _entropy(self.probs.flatten(0, 1), logits.flatten(0, 1), self.top)

    def log_sum(self) -> Tensor:
        return self.own_log_sum

    def statistics(self) -> Statistics:
        top_share = self.probs.flatten(0, 1).gather(1, self.top_slot)
        rest = (1 - top_share) / top_share
        return Statistics(self.entropy, self.top, self.top_slot, rest, points=None)

    def leave_out_top(self) -> Tensor | float:
        self.probs.flatten(0, 1).scatter_(1, self.top_slot, 0)
        stretch = self.top_slot // self.stretches.shape[2]
        self.lengths.scatter_(1, stretch, _stretches_at(self.stretches, stretch).sum(2))
        if self.derivatives is None:
            return 1.0
        return self.derivatives.flatten(0, 1).gather(1, self.top_slot)

    def weights(self, log_sum: Tensor, factors: Tensor | float) -> Tensor:
        probs = self.probs if self.derivatives is None else self.probs.mul_(self.derivatives)
        if log_sum is not self.own_log_sum:
            factors = (self.own_log_sum - log_sum).exp_().mul_(factors)
        if isinstance(factors, Tensor):
            factors = factors.view(*probs.shape[:2], 1)
        elif factors == 1:
            return probs.to(self.dtype)
        out = probs if probs.dtype == self.dtype else torch.empty_like(probs, dtype=self.dtype)
        return torch.mul(probs, factors, out=out)

    def keep(self, thinning: Thinning, shares: Tensor | None) -> tuple[Tensor, Tensor]:
        k, wide = thinning.gradient_samples, self.probs.dtype
        numbers = torch.arange(k, device=self.probs.device)
        points = (thinning.offsets + numbers) / (k if shares is None else k * shares)

        ends = self.lengths.cumsum(1, dtype=points.dtype)
        along = _before(points * ends[:, -1:], ends)
        stretch = torch.searchsorted(ends, along, right=True).clamp_(max=ends.shape[1] - 1)
        left = (ends.gather(1, stretch) - along).to(wide)[..., None]
        ends = _stretches_at(self.stretches, stretch).cumsum_(2)
        within = torch.searchsorted(ends, _before(ends[..., -1:] - left, ends), right=True)
        slots = within[..., 0].add(stretch, alpha=ends.shape[2]).clamp_(max=self.slots - 1)

        # The slots rise, so a repeated one's points are side by side.
        last = torch.searchsorted(slots, slots, right=True)
        if shares is not None:
            last = torch.minimum(last, (points < 1).sum(1, True))
        is_first = torch.searchsorted(slots, slots) == numbers
        # ⌈p⌉ keeps out a class that only rounding has led to, and lets an overflow through.
        probs = self.probs.flatten(0, 1).gather(1, slots)
        weights = probs.ceil_().mul_((last - numbers).clamp_(min=0) * is_first).div_(k)
        if self.derivatives is not None:
            weights *= self.derivatives.flatten(0, 1).gather(1, slots)
        return slots, weights


def _entropy(probs: Tensor, logits: Tensor, top: Tensor) -> Tensor:
    """It may write to the logits. ``entr`` reads least, but on a CPU takes one number at a time."""
    if not probs.is_cpu:
        return torch.special.entr(probs).sum(1, True)  # type: ignore[no-any-return]
    return -probs.amax(1, True).log() - logits.sub_(top).mul_(probs).sum(1, True)


def _stretches_at(stretches: Tensor, numbers: Tensor) -> Tensor:
    return stretches.gather(1, numbers[..., None].expand(-1, -1, stretches.shape[2]))


def _before(points: Tensor, ends: Tensor) -> Tensor:
    """Rounding must leave a point on the line, whose last stretches may be empty."""
    return torch.minimum(points.clamp_(min=0), ends[..., -1:] * (1 - torch.finfo(ends.dtype).eps))
