"""Each row's k largest logits."""

from .. import tiled
from ..records import Filter, Problem, Ranking
from . import passes


def top(problem: Problem, filter: Filter, k: int) -> Ranking:
    """Of those that pass the filter."""
    return tiled.top(passes, problem, filter, k)
