"""What a deferred tensor would hold, had the layer computed its logits."""

import enum
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .layer_call import LayerCall
from .transform import Transform

NEGLIGIBLE = -1000.0  # a class whose logit is set to this, or less, has probability 0

# The classes of a stand-in. Fewer than all make a view that is not contiguous, and a dimension of
# size 1 would be special to torch, so "all" is three and "some" is two.
ALL_CLASSES = 3
SOME_CLASSES = 2


class Kind(enum.Enum):
    """With s the logits, and p = softmax(s)."""

    LOGIT = "s"
    LOG_PROB = "log p"
    PROB = "p"
    TERMS = "a sum of Terms"
    TRUE = "True everywhere"
    FALSE = "False everywhere"


PerRow = Tensor | float  # one number for all rows, or one for each, by the rows' numbers


class Softmax(NamedTuple):
    """That of some rows of one call of a layer."""

    source: LayerCall
    transform: Transform
    rows: Tensor  # (M,), their numbers in the source
    learns: bool  # whether it has a gradient

    def is_same_as(self, other: "Softmax") -> bool:
        if self.source is not other.source or self.learns != other.learns:
            return False
        return self.transform.is_same_as(other.transform) and self.rows.equal(other.rows)


class Term(NamedTuple):
    """coefficient × one softmax's p × another's log p, or the same one's."""

    coefficient: float
    probs: Softmax | None  # None while there is no such factor
    log_probs: Softmax
    logit_shift: PerRow | None = None  # if given, the last factor is that one's s plus this


class Expression(NamedTuple):
    source: LayerCall
    # A stand-in for the tensor, with few classes, that holds each row's number. A view is applied
    # to it, so torch itself works out shapes, strides and what shares memory. The numbers are the
    # source's, or for TERMS places in the terms' own rows.
    rows: Tensor
    class_dim: int
    dtype: torch.dtype
    transform: Transform
    learns: bool  # whether the tensor has a gradient
    shift: PerRow = 0.0  # added to the transform's logits
    fill: float = -math.inf  # the logit of the transform's masked classes
    kind: Kind = Kind.LOGIT
    coefficient: PerRow = 1.0  # of any kind but a logit, whose scale is in its transform
    terms: tuple[Term, ...] = ()

    def sources(self) -> list[LayerCall]:
        softmaxes = [each for term in self.terms for each in (term.probs, term.log_probs) if each]
        return list(dict.fromkeys([self.source, *(each.source for each in softmaxes)]))

    def count_numbers(self) -> int:
        """The rows' numbers are below this."""
        return len(self.terms[0].log_probs.rows if self.terms else self.source.hidden)

    def num_classes(self) -> int:
        return len(self.transform.classes)

    def shape(self) -> tuple[int, ...]:
        return self.shape_with(self.num_classes())

    def shape_with(self, num_classes: int) -> tuple[int, ...]:
        shape = list(self.rows.shape)
        shape[self.class_dim] = num_classes
        return tuple(shape)

    def row_numbers(self) -> Tensor:
        """With a dimension of size 1 for the classes."""
        return self.rows.narrow(self.class_dim, 0, 1)

    def flat_rows(self) -> Tensor:
        """(M,), on the source's device. Accelerate may have moved the logits since."""
        return self.row_numbers().flatten().to(self.source.hidden.device)

    def one_value(self) -> Tensor:
        """A stand-in, to learn a result's dtype and device from."""
        return self.rows.new_zeros([1] * self.rows.dim(), dtype=self.dtype)

    def is_class_dim(self, dim: object) -> bool:
        return type(dim) is int and dim in (self.class_dim, self.class_dim - self.rows.dim())

    def masks_fully(self) -> bool:
        """Whether the masked classes, if there are any, have probability 0."""
        return self.transform.masked is None or self.fill <= NEGLIGIBLE

    def has_its_softmax(self) -> bool:
        """Whether the softmax of these values is p."""
        return self.kind in (Kind.LOGIT, Kind.LOG_PROB) and self.is_unscaled()

    def is_unscaled(self) -> bool:
        return not isinstance(self.coefficient, Tensor) and self.coefficient == 1


def of_rows(values: PerRow, rows: Tensor) -> PerRow:
    """Tensors get the shape of ``rows``."""
    return values[rows] if isinstance(values, Tensor) else values


def of_layer(
    source: LayerCall, row_shape: torch.Size, transform: Transform, dtype: torch.dtype
) -> Expression:
    numbers = torch.arange(row_shape.numel(), device=source.hidden.device)
    rows = numbers.repeat_interleave(ALL_CLASSES).view(*row_shape, ALL_CLASSES)
    return Expression(
        source=source,
        rows=rows,
        class_dim=len(row_shape),
        dtype=dtype,
        transform=transform,
        learns=source.learns,
    )
