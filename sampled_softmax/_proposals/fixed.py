"""Proposals that depend on nothing but the number of classes."""

import warnings

import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.checks import on_host
from .base import Proposal
from .classes import Classes


class Uniform(Proposal):
    """Every class alike.

    Args:
        num_classes: the number of classes V.

    Example:
        >>> Uniform(2).probs
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """

    def weights(self) -> Tensor:
        return torch.ones(self.num_classes, dtype=torch.float64, device="cpu")


class LogUniform(Proposal):
    """Zipf's law over ids, q_c ∝ log1p(1 / (c + 1)). Ids must be sorted by falling frequency.

    On other ids the estimate stays correct, but is noisier than ``Uniform``'s. The proposal
    warns if its first targets on the CPU look unsorted.

    Args:
        num_classes: the number of classes V.

    Example:
        >>> LogUniform(3).probs
        tensor([0.5000, 0.2925, 0.2075], dtype=torch.float64)
    """

    _seen = 0  # targets checked so far
    _evidence = 0.0  # their log-likelihood ratio, this q against the uniform one

    def weights(self) -> Tensor:
        ranks = torch.arange(1, self.num_classes + 1, dtype=torch.float64, device="cpu")
        return ranks.reciprocal_().log1p_()

    def _learn(self, batch: Batch, classes: Classes) -> None:
        if self._seen < 1000 and on_host(batch.target):
            ratios = self.probs[batch.target[batch.valid]] * self.num_classes
            self._seen += len(ratios)
            self._evidence += float(ratios.log().sum())
            if self._seen >= 1000 and self._evidence < -0.2 * self._seen:
                warnings.warn(
                    "LogUniform needs class ids sorted by falling frequency, and these targets"
                    " fit a uniform proposal better. Use Unigram or LearnedUnigram.",
                    stacklevel=2,
                )
        super()._learn(batch, classes)
