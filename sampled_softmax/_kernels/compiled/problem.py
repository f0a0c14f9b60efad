"""A problem as the C++ takes it."""

import torch

from ..._core.candidates import Candidates
from ..records import Problem
from . import library

_EVERY_CLASS = dict.fromkeys(Candidates._fields)


def serves(problem: Problem, *_: object) -> bool:
    return library.takes(problem.scorer.weight, problem.scorer.bias)


def arguments(problem: Problem) -> dict[str, object]:
    """By the names in source/interface.h."""
    batch = problem.batch
    scorer = problem.scorer
    thinning = problem.thinning
    is_bfloat16 = problem.dtype is torch.bfloat16
    return {
        "hidden": batch.hidden if batch.hidden.dtype is torch.float32 else batch.hidden.float(),
        "target": batch.target,
        "valid": batch.valid,
        **scorer._asdict(),
        **(_EVERY_CLASS if problem.candidates is None else problem.candidates._asdict()),
        "hits": problem.hits,
        "exclude": problem.exclude,
        "every_row": problem.every_row,
        "gradient_samples": None if thinning is None else thinning.gradient_samples,
        "offsets": None if thinning is None else thinning.offsets,
        "arithmetic": library.bfloat16_arithmetic() if is_bfloat16 else 0,
    }
