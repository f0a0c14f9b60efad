"""A problem as the C++ takes it."""

import torch

from ..._core.operators import Fields
from ..records import Problem
from . import library


def serves(p: Problem, *_: object) -> bool:
    return library.takes(p.scorer.weight, p.scorer.bias)


def arguments(p: Problem) -> Fields:
    fields = p.fields()
    del fields["every_class"]  # gathering a table in order costs it no more than reading it
    if p.batch.hidden.dtype is not torch.float32:
        fields["hidden"] = p.batch.hidden.float()
    is_bfloat16 = fields.pop("dtype") is torch.bfloat16
    fields["arithmetic"] = library.bfloat16_arithmetic() if is_bfloat16 else 0
    return fields
