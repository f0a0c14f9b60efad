"""Each row's k largest logits, and its target's rank."""

from torch import Tensor

from ..backend import serving
from ..records import Filter, Problem, Ranking
from .library import call
from .problem import arguments, serves


@serving(serves)
def top(problem: Problem, filter: Filter, k: int) -> Ranking:
    hidden = problem.batch.hidden
    found = Ranking(
        logits=hidden.new_empty(len(hidden), k),
        ids=problem.batch.target.new_empty(len(hidden), k),
        log_z=hidden.new_empty(len(hidden), 1),
    )
    call(
        "top",
        **arguments(problem),
        **filter._asdict(),
        top_logits=found.logits,
        top_ids=found.ids,
        log_z=found.log_z,
    )
    return found


@serving(serves)
def rank(problem: Problem, filter: Filter) -> Tensor:
    ranks = problem.batch.target.new_empty(len(problem.batch.target))
    call("rank", **arguments(problem), **filter._asdict(), ranks=ranks)
    return ranks
