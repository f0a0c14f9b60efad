"""What a tensor would hold, had the layer computed its logits."""

import enum
import math
from typing import NamedTuple

import torch
from torch import Tensor

NEGLIGIBLE = -1000.0  # a class whose logit is set to this, or less, has probability 0


class Scoring(NamedTuple):
    """s = capped((factor · h·w + bias) / temperature) + shift, as in ``Scorer``; or the fill."""

    size: int  # V
    classes: range  # those that have not been sliced off
    bias: Tensor | None  # (V,), at least float32
    factor: Tensor | float | None = None  # 1 or −1. A tensor carries a learned scale's gradient
    temperature: float = 1.0
    softcap: float | None = None
    shift: float = 0.0
    masked: Tensor | None = None  # (V,), the classes that have the fill
    fill: float = -math.inf

    def key(self) -> tuple[object, ...]:
        """Equal for those that have the same softmax, as long as both are alive."""
        return tuple(id(x) if isinstance(x, Tensor) else x for x in self._replace(shift=0.0))


class Kind(enum.Enum):
    """With p = softmax(s)."""

    LOGIT = "s"
    LOG_PROB = "log p"
    PROB = "p"
    PROB_TIMES_LOGIT = "p·s"
    PROB_TIMES_LOG_PROB = "p·log p"


class Formula(NamedTuple):
    # The rows' numbers, laid out as the tensor would be if there were three classes, or two once
    # some are sliced off. So torch itself works out views, strides and what shares memory.
    rows: Tensor
    dim: int  # of the classes
    dtype: torch.dtype
    scoring: Scoring
    kind: Kind = Kind.LOGIT
    coefficient: float = 1.0  # of any kind but a logit, whose scale is in its scoring
    has_every_row: bool = True  # once, and in order

    def shape(self, classes: int | None = None) -> tuple[int, ...]:
        size = len(self.scoring.classes) if classes is None else classes
        return *self.rows.shape[: self.dim], size, *self.rows.shape[self.dim + 1 :]

    def numbers(self) -> Tensor:
        """The rows', with a dimension of size 1 for the classes."""
        return self.rows.narrow(self.dim, 0, 1)

    def one_value(self) -> Tensor:
        """A stand-in, to learn a result's dtype and device from."""
        return self.rows.new_zeros([1] * self.rows.dim(), dtype=self.dtype)

    def is_class_dim(self, dim: object) -> bool:
        return type(dim) is int and dim in (self.dim, self.dim - self.rows.dim())

    def has_its_softmax(self) -> bool:
        """Whether the softmax of these values is p."""
        return self.kind in (Kind.LOGIT, Kind.LOG_PROB) and self.coefficient == 1


def of_layer(hidden: Tensor, size: int, bias: Tensor | None, dtype: torch.dtype) -> Formula:
    numbers = torch.arange(hidden.shape[:-1].numel(), device=hidden.device)
    rows = numbers.repeat_interleave(3).view(*hidden.shape[:-1], 3)
    return Formula(rows, hidden.dim() - 1, dtype, Scoring(size, range(size), bias))
