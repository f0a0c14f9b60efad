"""A problem in the form that the passes take it in."""

from torch import Tensor

from ..._core.batch import Batch
from ..._core.candidates import with_slots
from ..._core.groups import in_groups, out_of_groups
from ..records import Problem
from .tiles import padded_slots


def without_gathering(problem: Problem, sparse: bool) -> Problem:
    """A sample of every class is the table itself, unless a sparse gradient must name each row."""
    if not problem.takes_all or (sparse and problem.thinning is None):
        return problem
    return problem._replace(candidates=None)


def in_order(problem: Problem) -> Problem:
    """The rows fill whole groups, one after the other, and the sample has the tiles' width."""
    if problem.candidates is None:
        return problem
    candidates = with_slots(problem.candidates, padded_slots(problem))
    if _is_in_order(problem):
        return problem._replace(candidates=candidates)

    def if_any(rows: Tensor | None, fill: float = 0) -> Tensor | None:
        return None if rows is None else ordered(problem, rows, fill)

    thinning = problem.thinning
    if thinning is not None:
        thinning = thinning._replace(offsets=ordered(problem, thinning.offsets))
    target_counts = if_any(candidates.target_expected_counts, fill=1)
    return problem._replace(
        batch=Batch._make(ordered(problem, each) for each in problem.batch),
        candidates=candidates._replace(target_expected_counts=target_counts, order=None),
        hits=if_any(problem.hits),
        exclude=if_any(problem.exclude),
        thinning=thinning,
    )


def ordered(problem: Problem, rows: Tensor, fill: float = 0) -> Tensor:
    """From the problem's own rows to those of ``in_order(problem)``."""
    if _is_in_order(problem):
        return rows
    return in_groups(rows, problem.sizes().groups, problem.order(), fill).flatten(0, 1)


def as_given(problem: Problem, rows: Tensor) -> Tensor:
    """Undo ``ordered``."""
    if _is_in_order(problem):
        return rows
    return out_of_groups(rows[None], len(problem.batch.hidden), problem.order())


def _is_in_order(problem: Problem) -> bool:
    return problem.order() is None and len(problem.batch.hidden) % problem.sizes().groups == 0
