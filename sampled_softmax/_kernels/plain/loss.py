"""The loss kernels."""

from .. import tiled
from ..records import LossKernel, Needs, Problem, Reduction, TermsKernel
from . import passes


def terms(p: Problem, needs: Needs) -> TermsKernel:
    """A kernel for each row's log_sum and its targets' logits."""
    return tiled.Terms(passes, p, needs)


def statistics(p: Problem, needs: Needs) -> LossKernel:
    """A kernel whose results are the terms and then the ``Statistics``, for a problem of every row
    and every class."""
    return tiled.Terms(passes, p, needs, with_statistics=True)


def reduced_loss(p: Problem, needs: Needs, reduction: Reduction) -> LossKernel | None:
    """A kernel for the loss of rows with one target each, or None if ``terms`` does better."""
    return tiled.reduced_loss(passes, p, needs, reduction)
