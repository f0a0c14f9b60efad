"""What a proposal is shown of the classes when it learns."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.scorer import Scorer


class Classes(NamedTuple):
    """The layer's table. Unless it normalises or caps, logits = (h·weight + bias) / temperature."""

    weight: Tensor
    bias: Tensor | None
    temperature: float


class ClassVectors(Classes):
    """Carries the whole scorer beside the three fields, which users' code may unpack."""

    scorer: Scorer
    held: Tensor | None  # under a tower, the sorted ids that the scorer has vectors for

    def rows_of(self, ids: Tensor) -> Tensor:
        return ids if self.held is None else torch.searchsorted(self.held, ids)


def class_vectors(scorer: Scorer, held: Tensor | None = None, num_classes: int = 0) -> ClassVectors:
    weight = scorer.weight
    if held is not None:  # there is no table
        weight = torch.empty(num_classes, weight.shape[1], dtype=weight.dtype, device="meta")
    vectors = ClassVectors(weight, scorer.bias, scorer.temperature)
    vectors.scorer, vectors.held = scorer, held
    return vectors


def as_class_vectors(classes: Classes) -> ClassVectors:
    """A user may call ``observe`` with plain ``Classes``."""
    if isinstance(classes, ClassVectors):
        return classes
    return class_vectors(Scorer(**classes._asdict()))
