"""What crosses the kernels' interface.

Shapes: N rows of width d, V classes, T targets a row, G groups of n rows with m candidates each.
"""

from typing import NamedTuple

import torch
from torch import Tensor

LOWEST = -1e30  # stands for the log of an empty sum; −inf would make gradients NaN


class Problem(NamedTuple):
    """Rows, their targets and their candidates. Class c's corrected logit is s_c − log e_c."""

    hidden: Tensor  # (N, d)
    weight: Tensor  # (V, d)
    bias: Tensor | None  # (V,)
    target: Tensor  # (N, T)
    valid: Tensor  # (N, T), False where a target is padding
    target_counts: Tensor | None  # (N, T), the targets' e in float64; None for 1
    left_out: Tensor | None  # (N, T), ids that the row's sum leaves out; negative for none
    ids: Tensor | None  # (G, m), sorted, a repeated class weighted on its first slot; None for all
    counts: Tensor | None  # (G, m), the candidates' e in float64; inf for an unused slot
    order: Tensor | None  # (G·n,), a permutation of the padded rows before they are cut into groups
    temperature: float
    dtype: torch.dtype  # of the matmuls
    every_row: bool = False  # or a row without a target is never looked at

    @property
    def sample(self) -> tuple[int, int, int]:
        """G, n and m."""
        groups, m = (1, self.weight.shape[0]) if self.ids is None else self.ids.shape
        return groups, (self.hidden.shape[0] + groups - 1) // groups, m


TENSORS = Problem._fields.index("temperature")  # how many of the fields, the first, are tensors


class Terms(NamedTuple):
    """What every loss is made of. For rows and targets that are padding, values mean nothing."""

    log_rest: Tensor  # (N, 1), the log of Σ u_c / e_c over the candidates that are not left out
    logits: Tensor  # (N, T), the targets', corrected
    rest_slopes: Tensor | None  # (N, d), the derivative of log_rest by the row's hidden state
    logit_slopes: Tensor | None  # (N, T, d), the same for the logits
    kept: Tensor | None  # the exponentials, in a layout of the kernel's own
    # What the backward pass would otherwise have to make again
    hidden: Tensor | None = None
    ids: Tensor | None = None


class Table(NamedTuple):
    """What a sampling needs of K rows of q. It shares no memory with q, which others may write."""

    sampling: str
    samples: int
    running_sum: Tensor  # (K, V), of the lengths that the classes take up on the sampling's line
    expected: Tensor  # (K, V), each class's count; under "unique", for one try
    strata: Tensor | None = None  # 0 to m − 1


class RowStep(NamedTuple):
    """One step of Adam without momentum, on the rows of a sparse gradient."""

    table: Tensor  # (V, ...)
    moments: Tensor  # (V, a row's size or 1)
    last_step: Tensor  # (V,), when each row's moment was last brought up to date
    steps: Tensor  # how many have been taken; this one is counted in
    lr: float
    beta2: float
    eps: float
    decay: float  # times the row, added to its gradient
    shrink: float  # multiplies the row
