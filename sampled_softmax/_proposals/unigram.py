"""Proposals that follow how often each class is a target."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _kernels
from .._batch import Batch
from .._checks import require
from .base import Proposal
from .lesson import Classes


class Unigram(Proposal):
    """q_c ∝ counts[c] ** power. A class with count 0 gets half of the smallest other count.

    Example:
        >>> Unigram([0, 1, 2.5], power=1).probs
        tensor([0.1250, 0.2500, 0.6250], dtype=torch.float64)
    """

    counts: Tensor

    def __init__(self, counts: Tensor | Sequence[float], power: float = 0.75) -> None:
        table = torch.as_tensor(counts, dtype=torch.float64, device="cpu").detach().clone()
        if table.dim() != 1 or len(table) == 0:
            raise ValueError(f"counts must have shape (num_classes,), got {tuple(table.shape)}")
        require(table.isfinite() & (table >= 0), "counts must be finite and not negative")
        require(table.sum() > 0, "counts must not all be zero")
        super().__init__(len(table))
        self.power = _checked_power(power)
        self.register_table("counts", table)

    def weights(self) -> Tensor:
        smallest = self.counts.where(self.counts > 0, torch.inf).amin()
        return self.counts.clamp(min=smallest / 2).pow_(self.power)


class LearnedUnigram(Proposal):
    """q_c ∝ (α + times that c was a target) ** power. Needs no counts and no order of ids.

    α is the share of the classes that have been targets, as in Witten and Bell's estimate, taking
    those to be at least 1,024. With α = 1 throughout, q would be mostly flat for V targets.
    """

    counts: Tensor

    def __init__(self, num_classes: int, power: float = 1.0) -> None:
        super().__init__(num_classes)
        self.power = _checked_power(power)
        counts = torch.empty(num_classes, dtype=torch.float64, device="cpu")
        self.register_table("counts", _kernels.on_huge_pages(counts).zero_())

    def weights(self) -> Tensor:
        weights = _kernels.on_huge_pages(torch.empty_like(self.counts))
        seen = self.counts.count_nonzero().clamp_(min=min(1024, self.num_classes)).double()
        torch.add(self.counts, seen / self.num_classes, out=weights)
        return weights if self.power == 1 else weights.pow_(self.power)

    def observe(self, batch: Batch, classes: Classes) -> None:
        counts = self.counts
        kernel = _kernels.choose(counts, dtype=torch.float64, contiguous=True)
        kernel.count_targets(counts, batch.target, batch.valid)

    @property
    def _reads_hidden(self) -> bool:
        return type(self).observe is not LearnedUnigram.observe


def _checked_power(power: float) -> float:
    if not 0 <= power < float("inf"):
        raise ValueError(f"power must be finite and at least 0, got {power}")
    return power
