"""What the model's code has done to the layer's logits, as far as it changes their softmax."""

from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor


class Transform(NamedTuple):
    """logit = capped(row_scale × (factor × h·w + bias) / temperature), as in ``Scorer``.

    It serves as a key of dictionaries, where a tensor counts by its identity.
    """

    num_classes: int  # V
    classes: range  # those that have not been sliced off
    bias: Tensor | None  # (V,), at least float32
    factor: Tensor | float | None = None  # 1 or −1. A tensor carries a learned scale's gradient
    row_scale: Tensor | None = None  # (N,), by the rows' numbers
    temperature: float = 1.0
    softcap: float | None = None
    masked: Tensor | None = None  # (V,), the classes whose logits have been overwritten

    def is_same_as(self, other: "Transform") -> bool:
        return other in {self}

    def for_every_class(self, values: Tensor) -> Tensor:
        """A copy of a value for each of ``classes``, with 0 for those that have been sliced off."""
        return F.pad(values, (self.classes.start, self.num_classes - self.classes.stop))
