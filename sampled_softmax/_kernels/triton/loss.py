"""The loss kernels: ``tiled``'s, on passes in Triton."""

from .. import tiled
from ..backend import serving
from ..records import LogSumKernel, LossKernel, Needs, Problem, Reduction
from . import passes
from .launch import may_add_atomically, takes


def _serves(problem: Problem, *_: object) -> bool:
    operands = problem.batch.hidden, problem.scorer.weight, problem.scorer.bias
    return takes(*operands) and may_add_atomically()


@serving(_serves)
def log_sums(problem: Problem, needs: Needs) -> LogSumKernel:
    return tiled.TiledLogSums(passes, problem, needs)


@serving(_serves)
def statistics(problem: Problem, needs: Needs) -> LossKernel:
    return tiled.TiledLogSums(passes, problem, needs, with_statistics=True)


@serving(_serves)
def reduced_loss(problem: Problem, needs: Needs, reduction: Reduction) -> LossKernel | None:
    return tiled.reduced_loss(passes, problem, needs, reduction)
