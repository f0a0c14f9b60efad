"""The loss kernels: ``tiled``'s, on passes in Triton."""

from .. import tiled
from ..backend import serving
from ..records import LogSumKernel, LossKernel, Needs, Pair, Problem, Reduction
from . import passes
from .launch import may_add_atomically, takes


def _takes(problem: Problem) -> bool:
    return takes(problem.batch.hidden, problem.scorer.weight, problem.scorer.bias)


def _serves(problem: Problem, needs: Needs, *_: object) -> bool:
    adds_atomically = needs.table and problem.thinning is None
    return _takes(problem) and (may_add_atomically() or not adds_atomically)


@serving(_serves)
def log_sums(problem: Problem, needs: Needs) -> LogSumKernel:
    return tiled.TiledLogSums(passes, problem, needs)


@serving(_serves)
def statistics(problem: Problem, needs: Needs) -> LossKernel:
    return tiled.TiledLogSums(passes, problem, needs, with_statistics=True)


@serving(_serves)
def reduced_loss(problem: Problem, needs: Needs, reduction: Reduction) -> LossKernel | None:
    return tiled.reduced_loss(passes, problem, needs, reduction)


@serving(lambda pair, _: _takes(pair.student) and _takes(pair.teacher))
def divergence(pair: Pair, needs: Needs) -> LossKernel:
    return tiled.TiledDivergence(passes, pair, needs)
