"""The loss kernels: ``tiled``'s, on passes in Triton."""

from .. import tiled
from ..records import LossKernel, Needs, Problem, Reduction, TermsKernel
from . import passes
from .launch import may_add_atomically, takes


def terms(p: Problem, needs: Needs) -> TermsKernel:
    return tiled.Terms(passes, p, needs) if _serves(p) else NotImplemented


def reduced_loss(p: Problem, needs: Needs, reduction: Reduction) -> LossKernel | None:
    return tiled.reduced_loss(passes, p, needs, reduction) if _serves(p) else NotImplemented


def _serves(p: Problem) -> bool:
    operands = p.batch.hidden, p.scorer.weight, p.scorer.bias
    return takes(*operands) and p.row_candidates() is None and may_add_atomically()
