"""Reading the index of ``logits[index]``."""

from typing import Any

import torch
from torch import Tensor

from ..calls import only_if
from ..expression import Expression


def parts_of(index: Any) -> list[Any]:
    return list(index) if type(index) is tuple else [index]


def class_position(logits: Expression, parts: list[Any]) -> int | None:
    """Which of an index's parts is for the classes, if any is."""
    widths = [_count_dims(part) for part in parts]
    dims_of_ellipsis = logits.rows.dim() - sum(widths)
    first_dim = 0
    for position, (part, width) in enumerate(zip(parts, widths, strict=True)):
        if part is ...:
            first_dim += dims_of_ellipsis
        elif first_dim <= logits.class_dim < first_dim + width:
            only_if(width == 1)
            return position
        else:
            first_dim += width
    return None


def takes_all(part: Any) -> bool:
    return part is ... or (type(part) is slice and part == slice(None))


def _count_dims(part: Any) -> int:
    """Of the indexed tensor, that this part is for."""
    if part is None or part is ...:
        return 0
    if type(part) is Tensor:
        is_mask = part.dtype in (torch.bool, torch.uint8)
        return part.dim() if is_mask else 1
    is_list_of_ids = type(part) is list and all(type(each) is int for each in part)
    only_if(is_list_of_ids or type(part) in (int, slice, range))
    return 1
