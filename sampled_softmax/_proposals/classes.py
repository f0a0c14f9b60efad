"""What a proposal is shown of the classes when it learns."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.scorer import Scorer


class Classes(NamedTuple):
    """The layer's table, and how it scores a row.

    Attributes:
        weight: (V, d). Under a tower there is no table, and this is on the meta device.
        bias: (V,), or None.
        temperature, normalize, softcap, excluded: the layer's options of these names.
        tower_ids: under a tower, the sorted ids that it has computed in this step, (U,).
        tower_vectors: their vectors, (U, d).
    """

    weight: Tensor
    bias: Tensor | None
    temperature: float
    normalize: bool = False
    softcap: float | None = None
    excluded: Tensor | None = None
    tower_ids: Tensor | None = None
    tower_vectors: Tensor | None = None


def as_classes(scorer: Scorer, tower_ids: Tensor | None, num_classes: int) -> Classes:
    """With ``tower_ids``, the scorer has only their vectors."""
    classes = Classes(**scorer._asdict())
    if tower_ids is None:
        return classes
    vectors = scorer.weight
    no_table = torch.empty(num_classes, vectors.shape[1], dtype=vectors.dtype, device="meta")
    return classes._replace(weight=no_table, tower_ids=tower_ids, tower_vectors=vectors)


def scorer_of(classes: Classes) -> Scorer:
    """Under a tower its weight has only the rows of ``tower_ids``."""
    return Scorer(
        weight=classes.weight if classes.tower_vectors is None else classes.tower_vectors,
        bias=classes.bias,
        temperature=classes.temperature,
        normalize=classes.normalize,
        softcap=classes.softcap,
        excluded=classes.excluded,
    )


def rows_in_scorer(classes: Classes, ids: Tensor) -> Tensor:
    return ids if classes.tower_ids is None else torch.searchsorted(classes.tower_ids, ids)
