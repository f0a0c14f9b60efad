"""How a row is scored."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .checks import check_not_mask, check_range, class_ids, require
from .dtypes import matmul_dtype, sum_dtype

Ids = Tensor | Sequence[int]
EPS = 1e-12  # a vector is divided by at least this length, as in F.normalize


class Scorer(NamedTuple):
    """logit_c = capped((unit(h) · unit(w_c) + b_c) / temperature), or −inf if c is excluded."""

    weight: Tensor
    bias: Tensor | None = None
    temperature: float = 1.0
    normalize: bool = False
    softcap: float | None = None
    excluded: Tensor | None = None  # distinct ids, sorted

    def unit(self, vectors: Tensor) -> Tensor:
        return unit(vectors) if self.normalize else vectors

    def capped(self, products: Tensor) -> Tensor:
        """The logits, from h·w + b."""
        s = products if self.temperature == 1 else products / self.temperature
        return s if self.softcap is None else self.softcap * torch.tanh(s / self.softcap)

    def logits(self, hidden: Tensor) -> Tensor:
        matmul_dtype(hidden, self.weight)  # F.linear would take a weight with no values
        s = self.capped(F.linear(self.unit(hidden), self.unit(self.weight), self.bias))
        return s if self.excluded is None else s.index_fill(-1, self.excluded, -math.inf)

    def doubled(self) -> "Scorer":
        """Its logits are twice these."""
        return self._replace(
            temperature=self.temperature / 2, softcap=self.softcap and 2 * self.softcap
        )

    def of_first(self, num_classes: int) -> "Scorer":
        """Of so many classes, if none is excluded."""
        bias = None if self.bias is None else self.bias[:num_classes]
        return self._replace(weight=self.weight[:num_classes], bias=bias)

    def excludes(self, ids: Tensor) -> Tensor:
        assert self.excluded is not None
        return is_among(ids, self.excluded)


def is_among(ids: Tensor, sorted_ids: Tensor) -> Tensor:
    places = torch.searchsorted(sorted_ids, ids.contiguous())
    return sorted_ids[places.clamp(max=sorted_ids.shape[0] - 1)] == ids


def unit(vectors: Tensor) -> Tensor:
    wide = vectors.to(sum_dtype(vectors.dtype))
    lengths = torch.linalg.vector_norm(wide, dim=-1, keepdim=True).clamp(min=EPS)
    return wide.mul(lengths.reciprocal()).to(vectors.dtype)


def undo_unit(grad: Tensor, vectors: Tensor) -> Tensor:
    """From the gradient of the unit vectors (n, d) to that of ``vectors``, in place."""
    lengths = torch.linalg.vector_norm(vectors, dim=1, keepdim=True, dtype=grad.dtype)
    units = vectors / lengths.clamp_(min=EPS)
    return grad.addcmul_(units, (grad * units).sum(1, True), value=-1).div_(lengths)


def as_scorer(
    weight: Tensor,
    bias: Tensor | None,
    temperature: float,
    normalize: bool = False,
    softcap: float | None = None,
    excluded: Tensor | None = None,
) -> Scorer:
    """``excluded`` is as ``excluded_ids`` gave it."""
    if weight.dim() != 2:
        raise ValueError(f"weight must have shape (classes, features), got {tuple(weight.shape)}")
    if bias is not None and bias.shape != weight.shape[:1]:
        raise ValueError(f"bias must have shape ({weight.shape[0]},), got {tuple(bias.shape)}")
    if bias is not None and bias.device != weight.device:
        raise ValueError(f"bias is on {bias.device} but weight is on {weight.device}")
    check_scoring(temperature, normalize, softcap)
    softcap = None if softcap is None else float(softcap)
    excluded = None if excluded is None else excluded.to(weight.device)
    return Scorer(weight, bias, float(temperature), normalize, softcap, excluded)


def check_scoring(temperature: float, normalize: bool, softcap: float | None) -> None:
    if isinstance(temperature, Tensor):
        raise TypeError("temperature must be a number; to learn one, divide the input by it")
    if not 0 < temperature < math.inf:
        raise ValueError(f"temperature must be positive and finite, got {temperature}")
    if not isinstance(normalize, bool):
        raise TypeError(f"normalize must be True or False, got {normalize!r}")
    if softcap is not None and (isinstance(softcap, Tensor | bool) or not 0 < softcap < math.inf):
        raise ValueError(f"softcap must be a positive, finite number or None, got {softcap!r}")


def excluded_ids(given: Ids | None, num_classes: int) -> Tensor | None:
    """Distinct and sorted, or None if there are none."""
    if given is None:
        return None
    listed = (
        given if isinstance(given, Tensor) else [*given] if hasattr(given, "__iter__") else [given]
    )
    if isinstance(listed, Tensor):
        is_nested = sum(size > 1 for size in listed.shape) > 1
    else:
        is_nested = any(hasattr(x, "__len__") and getattr(x, "ndim", 1) for x in listed)
    if is_nested:
        raise ValueError(
            "excluded takes one list of ids, which leave every row's softmax. For a list for each"
            " row, such as a user's history, give exclude= to the call"
        )
    given = (
        listed if isinstance(listed, Tensor) else torch.tensor(sorted(set(listed)), device="cpu")
    )
    if given.is_meta:
        raise ValueError("excluded has no values: give a list, or create it with device='cpu'")
    if not given.numel():
        return None
    ids = class_ids("excluded", given).flatten()
    check_not_mask("excluded", ids, num_classes)
    check_range("excluded", ids, num_classes)
    if torch.compiler.is_compiling():  # where no size may depend on values
        ids = ids.sort().values
        require(ids.diff() > 0, "under torch.compile, excluded must hold no id twice")
    else:
        ids = ids.unique()
    if ids.shape[0] >= num_classes:
        raise ValueError(f"excluded leaves none of the {num_classes} classes")
    return ids
