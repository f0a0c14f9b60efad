"""Each row's k largest logits: ``tiled``'s, on passes in Triton."""

from .. import tiled
from ..backend import serving
from ..records import Filter, Problem, Ranking
from . import passes
from .launch import takes


@serving(lambda problem, *_: takes(problem.batch.hidden, problem.scorer.weight))
def top(problem: Problem, filter: Filter, k: int) -> Ranking:
    return tiled.top(passes, problem, filter, k)
