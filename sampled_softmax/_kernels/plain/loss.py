"""The loss kernels."""

from .. import tiled
from ..records import LogSumKernel, LossKernel, Needs, Pair, Problem, Reduction
from . import passes


def log_sums(problem: Problem, needs: Needs) -> LogSumKernel:
    """A kernel for each row's log_sum and its targets' logits."""
    return tiled.TiledLogSums(passes, problem, needs)


def statistics(problem: Problem, needs: Needs) -> LossKernel:
    """A kernel whose results are those two and then the ``Statistics``. The problem is of every row
    and every class."""
    return tiled.TiledLogSums(passes, problem, needs, with_statistics=True)


def reduced_loss(problem: Problem, needs: Needs, reduction: Reduction) -> LossKernel | None:
    """A kernel for the loss of rows with one target each, or None if ``log_sums`` does better."""
    return tiled.reduced_loss(passes, problem, needs, reduction)


def divergence(pair: Pair, needs: Needs) -> LossKernel:
    """A kernel whose results are the ``Divergences``."""
    return tiled.TiledDivergence(passes, pair, needs)
