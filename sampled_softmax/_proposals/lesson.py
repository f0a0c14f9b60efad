"""What a proposal is shown of the classes when it learns."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._scorer import Scorer


class Classes(NamedTuple):
    """The layer's table. Unless it normalises or caps, logits = (h·weight + bias) / temperature."""

    weight: Tensor
    bias: Tensor | None
    temperature: float


class Lesson(Classes):
    """Also carries the whole scorer, since users' code may unpack ``Classes`` into three."""

    scorer: Scorer
    held: Tensor | None  # the sorted ids of the scorer's rows, if it has only some: see _studies

    @staticmethod
    def of(scorer: Scorer, held: Tensor | None = None, num_classes: int = 0) -> "Lesson":
        weight = scorer.weight
        if held is not None:  # there is no table
            weight = torch.empty(num_classes, weight.shape[1], dtype=weight.dtype, device="meta")
        lesson = Lesson(weight, scorer.bias, scorer.temperature)
        lesson.scorer, lesson.held = scorer, held
        return lesson


def scorer_in(classes: Classes) -> Scorer:
    return classes.scorer if isinstance(classes, Lesson) else Scorer(*classes)


def rows_in(classes: Classes, ids: Tensor) -> Tensor:
    """Where the scorer has the classes that a proposal studies."""
    held = classes.held if isinstance(classes, Lesson) else None
    return ids if held is None else torch.searchsorted(held, ids)
