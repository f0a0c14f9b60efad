"""The loss kernels: ``tiled``'s, on passes in Triton."""

from .. import tiled
from ..backend import serving
from ..records import LossKernel, Needs, Problem, Reduction, TermsKernel
from . import passes
from .launch import may_add_atomically, takes


def _serves(p: Problem, *_: object) -> bool:
    operands = p.batch.hidden, p.scorer.weight, p.scorer.bias
    return takes(*operands) and p.row_candidates() is None and may_add_atomically()


@serving(_serves)
def terms(p: Problem, needs: Needs) -> TermsKernel:
    return tiled.Terms(passes, p, needs)


@serving(_serves)
def statistics(p: Problem, needs: Needs) -> LossKernel:
    return tiled.Terms(passes, p, needs, with_statistics=True)


@serving(_serves)
def reduced_loss(p: Problem, needs: Needs, reduction: Reduction) -> LossKernel | None:
    return tiled.reduced_loss(passes, p, needs, reduction)
