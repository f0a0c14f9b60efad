"""Each row's k largest logits, and its target's rank."""

from torch import Tensor

from ..backend import serving
from ..records import Filter, Problem
from .library import call
from .problem import arguments, serves


@serving(serves)
def top(p: Problem, filter: Filter, k: int) -> tuple[Tensor, Tensor, Tensor]:
    hidden = p.batch.hidden
    logits, log_z = hidden.new_empty(len(hidden), k), hidden.new_empty(len(hidden), 1)
    ids = p.batch.target.new_empty(len(hidden), k)
    call("top", **arguments(p), **filter._asdict(), top_logits=logits, top_ids=ids, log_z=log_z)
    return logits, ids, log_z


@serving(serves)
def rank(p: Problem, filter: Filter) -> Tensor:
    ranks = p.batch.target.new_empty(len(p.batch.target))
    call("rank", **arguments(p), **filter._asdict(), ranks=ranks)
    return ranks
