"""Proposals that follow how often each class is a target."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.memory import filled, on_huge_pages
from .._core.resizing import resized
from .base import Proposal
from .classes import Classes


class Unigram(Proposal):
    """q_c ∝ counts[c] ** power. A class with count 0 gets half of the smallest other count.

    Args:
        counts: (V,), how often each class is a target.
        power: below 1, it flattens q.

    Example:
        >>> Unigram([0, 1, 2.5], power=1).probs
        tensor([0.1250, 0.2500, 0.6250], dtype=torch.float64)
    """

    counts: Tensor

    def __init__(self, counts: Tensor | Sequence[float], power: float = 0.75) -> None:
        if isinstance(counts, Tensor):
            counts = (counts.float() if counts.dtype == torch.bfloat16 else counts).numpy(
                force=True
            )  # type: ignore[assignment]
        values = np.array(counts, np.float64)  # torch would start its threads
        if values.ndim != 1 or len(values) == 0:
            raise ValueError(f"counts must have shape (num_classes,), got {values.shape}")
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError("counts must be finite and not negative")
        if not values.any():
            raise ValueError("counts must not all be zero")
        super().__init__(len(values))
        self.power = _checked_power(power)
        self.register_table("counts", filled(values.shape, values, torch.float64))

    def weights(self) -> Tensor:
        return self.counts.clamp(min=self._smallest() / 2).pow_(self.power)

    def _smallest(self) -> Tensor:
        return self.counts.where(self.counts > 0, torch.inf).amin()

    def _resized_buffers(self, size: int) -> dict[str, Tensor]:
        floored = self.counts.clamp(min=self._smallest() / 2)
        average = _power_mean(floored, self.power)
        counts = floored if average < self._smallest() else self.counts  # or the floor would sink
        return super()._resized_buffers(size) | {"counts": resized(counts, size, average)}


class LearnedUnigram(Proposal):
    """q_c ∝ (α + times that c was a target) ** power. Needs no counts and no order of ids.

    α is the share of the classes that have been targets, as in Witten and Bell's estimate, taking
    those to be at least 1,024. With α = 1 throughout, q would be mostly flat for V targets.

    Args:
        num_classes: the number of classes V.
        power: below 1, it flattens q.

    Example:
        >>> from sampled_softmax import SampledSoftmax
        >>> head = SampledSoftmax(4, 3, 1, proposal=LearnedUnigram(3))
        >>> loss = head(torch.zeros(1, 4), torch.tensor([2]))
        >>> head.proposal.probs
        tensor([0.2500, 0.2500, 0.5000], dtype=torch.float64)
    """

    counts: Tensor

    def __init__(self, num_classes: int, power: float = 1.0) -> None:
        super().__init__(num_classes)
        self.power = _checked_power(power)
        self.register_table("counts", filled((num_classes,), 0, torch.float64))

    def weights(self) -> Tensor:
        weights = on_huge_pages(torch.empty_like(self.counts))
        torch.add(self.counts, _pseudocount(self.counts), out=weights)
        return weights if self.power == 1 else weights.pow_(self.power)

    def observe(self, batch: Batch, classes: Classes) -> None:
        counts = self._buffer("counts")
        counts.scatter_add_(0, batch.target.flatten(), batch.valid.flatten().type_as(counts))

    def _resized_buffers(self, size: int) -> dict[str, Tensor]:
        buffers = super()._resized_buffers(size)
        counts = buffers["counts"]
        alpha = _pseudocount(counts)
        average = _power_mean(self.counts + alpha, self.power) - alpha
        counts[self.num_classes :] = average.where(self.counts.any(), 0).clamp(min=0)
        return buffers

    @property
    def _reads_hidden(self) -> bool:
        return type(self).observe is not LearnedUnigram.observe


def _pseudocount(counts: Tensor) -> Tensor:
    """α."""
    return counts.count_nonzero().clamp_(min=min(1024, len(counts))).double() / len(counts)


def _power_mean(counts: Tensor, power: float) -> Tensor:
    """The count of a class that is drawn as often as the average one."""
    return counts.pow(power).mean().pow(1 / power) if power else counts.mean()


def _checked_power(power: float) -> float:
    if not 0 <= power < float("inf"):
        raise ValueError(f"power must be finite and at least 0, got {power}")
    return power
