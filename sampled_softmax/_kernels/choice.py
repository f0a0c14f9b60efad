"""The interface, and which of the two kernels gets a set of tensors."""

import functools
import os
import warnings
from typing import Protocol

import torch
from torch import Tensor, nn
from torch._C import _get_dispatch_mode, _is_tracing, _TorchDispatchModeKey
from torch.compiler import is_compiling

from . import compiled, plain
from .compiled.library import HOW_TO_GET, VARIABLE, kernel
from .problem import Codes, Filter, Index, Problem, RowStep, Table, Terms


class Kernel(Protocol):
    """``plain`` says what each of these does."""

    def masked_targets(
        self, target: Tensor, ignore_index: int, num_classes: int
    ) -> tuple[Tensor, Tensor]: ...
    def count_targets(self, counts: Tensor, target: Tensor, valid: Tensor) -> None: ...
    def tabulate(self, q: Tensor, m: int, sampling: str) -> Table: ...
    def draw(
        self, table: Table, uniform: Tensor, target: Tensor, order: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor] | None: ...
    def draw_own(
        self, index: Index, expected: Tensor, uniform: Tensor, r: int, p: Problem
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]: ...
    def file(self, vectors: Tensor, weights: Tensor, codes: Codes) -> tuple[Tensor, Tensor]: ...
    def forward(self, p: Problem, slopes: bool, keep: bool) -> Terms: ...
    def backward(
        self, p: Problem, terms: Terms, grad_rest: Tensor, grad_logits: Tensor, sparse: bool
    ) -> tuple[Tensor, Tensor]: ...
    def top(self, p: Problem, filter: Filter, k: int) -> tuple[Tensor, Tensor, Tensor]: ...
    def rank(self, p: Problem, filter: Filter) -> Tensor: ...
    def merged(self, table: Tensor, grad: Tensor) -> Tensor: ...
    def clip(
        self, grads: list[Tensor], max_norm: float, norm_type: float, error_if_nonfinite: bool
    ) -> Tensor: ...
    def update_rows(self, grad: Tensor, s: RowStep) -> None: ...


_PROXY = _TorchDispatchModeKey.PROXY
_ORDINARY = (Tensor, nn.Parameter)  # a subclass may have no memory of its own


def choose(
    *tensors: Tensor | None, dtype: torch.dtype = torch.float32, contiguous: bool = False
) -> Kernel:
    """The compiled kernel if it is built, and all these are ordinary CPU tensors of its dtype."""
    # A tracer sees only torch's operators, and would take the kernel's results for constants.
    if is_compiling() or _is_tracing() or _get_dispatch_mode(_PROXY):
        return plain
    for each in tensors:
        if each is not None and not (
            type(each) in _ORDINARY
            and each.dtype is dtype
            and each.is_cpu
            and (not contiguous or each.is_contiguous())
        ):
            return plain
    if kernel() != "torch":
        return compiled
    if not os.environ.get(VARIABLE):
        _say_that_it_is_missing()
    return plain


def for_problem(p: Problem) -> Kernel:
    return choose(p.weight, p.bias) if type(p.hidden) in _ORDINARY else plain


@functools.cache
def _say_that_it_is_missing() -> None:
    warnings.warn(
        "sampled-softmax has no compiled kernel here, so it runs on torch's operators, which is"
        f" slower on a CPU. To get the kernel, {HOW_TO_GET}. {VARIABLE}=torch silences this.",
        stacklevel=1,
    )
