"""What crosses the kernels' interface.

Shapes: N rows of width d, V classes, T targets and r candidates of its own a row, G groups of n
rows with m candidates each, and X excluded classes.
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
    target_counts: Tensor | None = None  # (N, T), the targets' e in float64; None for 1
    left_out: Tensor | None = None  # (N, T), ids that the row's sum over `ids` leaves out, or −1
    ids: Tensor | None = None  # (G, m), sorted, a repeat weighted on its first slot; None for all
    counts: Tensor | None = None  # (G, m), the candidates' e in float64; inf for an unused slot
    order: Tensor | None = None  # (G·n,), permutes the padded rows before they are cut into groups
    own_ids: Tensor | None = None  # (N, r), further candidates of each row's own
    own_counts: Tensor | None = None  # (N, r), as `counts`
    discounts: Tensor | None = None  # (N, m), float32; for this row, a slot's e is counts / this
    excluded: Tensor | None = None  # (X,), sorted, what "all" leaves out
    temperature: float = 1.0
    normalize: bool = False  # `terms` and `fused` do so to `hidden`; elsewhere it has been done
    softcap: float | None = None
    dtype: torch.dtype = torch.float32  # of the matmuls
    every_row: bool = False  # or a row without a target is never looked at

    @property
    def factors(self) -> tuple[int, int] | None:
        """The shape of ``Terms.factors``, if the problem needs them."""
        (count, targets), own = self.target.shape, self.own_ids
        if own is None:
            return None if self.softcap is None else (count, targets)
        return count, targets + own.shape[1]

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
    # (N, T + r), by h·w / temperature: the derivatives of the targets' logits, then of log_rest
    factors: Tensor | None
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


class Index(NamedTuple):
    """Classes filed in I × J cells, which gives q(c | h) ∝ a_i(h) · b_j(h) · mass_ij · share_c.

    a and b are the exponentials of the codes' logits. It shares no memory with a proposal's state.
    """

    centres: Tensor  # (I + J, d), the coarse codes and then the fine ones
    offsets: Tensor  # (I + J,), added to h·centre
    masses: Tensor  # (I, J), from 1e-12 to 1, or 0 for an empty cell
    cells: Tensor  # (V,), int32, each class's i·J + j
    shares: Tensor  # (V,), its part of its cell's tickets
    members: Tensor  # (V,), int32, the classes in the order of their cells
    running: Tensor  # (V + 1,), the tickets before each of `members`
    starts: Tensor  # (I·J + 1, 2), the classes and the tickets before each cell


class Codes(NamedTuple):
    """Two codebooks to file vectors by, and the totals of what was filed."""

    probes: Tensor  # (I + J + 1, d). The last is only multiplied with each vector
    lengths: Tensor  # (I,): the nearest coarse code has the largest w·probe − this
    overlaps: Tensor  # (I, J): the same for the fine code, given the coarse one
    sums: Tensor  # (I + J, d), of weight × vector
    loads: Tensor  # (I, J), of the weights


class Filter(NamedTuple):
    """What a ranking may name."""

    offered: Tensor | None  # (V,), bool
    exclude: Tensor | None  # (N, S), each row sorted; negative entries stand for nothing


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
