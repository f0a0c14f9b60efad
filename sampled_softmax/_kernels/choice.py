"""The interface, and which of the two kernels gets a set of tensors."""

from typing import Protocol

import torch
from torch import Tensor, nn

from .._core.batch import Batch
from .._core.sample import Candidates, Sample
from .._torch.private import is_tracing
from . import compiled, plain
from .compiled.library import kernel, say_if_it_is_missing
from .records import Codebooks, Filter, Index, Problem, RowStep, RunningSums, Terms


class Kernel(Protocol):
    """``plain`` says what each of these does."""

    def tabulate(self, q: Tensor, m: int, sampling: str) -> RunningSums: ...
    def draw(
        self, sums: RunningSums, uniform: Tensor, target: Tensor, order: Tensor | None
    ) -> Candidates | None: ...
    def draw_rows(
        self,
        index: Index,
        batch: Batch,
        shared: Candidates,
        expected: Tensor,
        uniform: Tensor,
        r: int,
    ) -> Sample: ...
    def assign_cells(
        self, vectors: Tensor, weights: Tensor, books: Codebooks
    ) -> tuple[Tensor, Tensor]: ...
    def forward(self, p: Problem, gradients: bool, save: bool) -> Terms: ...
    def backward(
        self, p: Problem, terms: Terms, grad_log_sum: Tensor, grad_logits: Tensor, sparse: bool
    ) -> tuple[Tensor, Tensor]: ...
    def top(self, p: Problem, filter: Filter, k: int) -> tuple[Tensor, Tensor, Tensor]: ...
    def rank(self, p: Problem, filter: Filter) -> Tensor: ...
    def merged(self, table: Tensor, grad: Tensor) -> Tensor: ...
    def norm(self, tensors: list[Tensor]) -> Tensor: ...
    def update_rows(self, grad: Tensor, s: RowStep) -> None: ...


_ORDINARY = (Tensor, nn.Parameter)  # a subclass may have no memory of its own


def choose(
    *tensors: Tensor | None, dtype: torch.dtype = torch.float32, contiguous: bool = False
) -> Kernel:
    """The compiled kernel if it is built, and all these are ordinary CPU tensors of its dtype."""
    if is_tracing():
        return plain
    for each in tensors:
        if each is not None and not (
            type(each) in _ORDINARY
            and each.dtype is dtype
            and each.is_cpu
            and (not contiguous or (each.is_contiguous() and not each.is_neg()))
        ):
            return plain
    if kernel() != "torch":
        return compiled
    say_if_it_is_missing()
    return plain


def for_problem(p: Problem) -> Kernel:
    return choose(p.scorer.weight, p.scorer.bias) if type(p.batch.hidden) in _ORDINARY else plain
