"""What crosses the kernels' interface.

Shapes: N rows of width d, V classes, T targets and r row candidates a row, and G groups of n rows
with m shared candidates each. A thinned gradient keeps k of a row's candidates.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.operators import Fields, record
from .._core.sample import Candidates, RowCandidates, Sample
from .._core.scorer import Scorer

LOWEST = -1e30  # stands for the log of an empty sum; −inf would make gradients NaN
SAMPLINGS = ("iid", "unique", "bernoulli", "stratified")  # in the order of draw.h


class Thinning(NamedTuple):
    """Row n's gradient is carried by the candidates at the quantiles (offsets[n] + j) / k of its
    softmax over them, for j below k: first the shared ones, in order, and then the row's own."""

    gradient_samples: int  # k
    offsets: Tensor  # (N, 1), uniform in [0, 1), in float64


class Problem(NamedTuple):
    """Rows, their targets and their candidates. Class c's corrected logit is s_c − log e_c.

    Only ``terms`` and ``fused_loss`` normalise the hidden states. Elsewhere that has been done.
    It has methods in place of properties, which torch 2.10 cannot compile on a named tuple.
    """

    batch: Batch
    scorer: Scorer
    dtype: torch.dtype  # of the matmuls
    sample: Sample | None = None  # None for every class
    hits: Tensor | None = None  # (N, T), ids that the sum over the shared ones leaves out, or −1
    every_row: bool = False  # or a row without a target is never looked at
    thinning: Thinning | None = None  # None if every candidate carries the gradient

    def sizes(self) -> tuple[int, int, int]:
        """G, n and m."""
        every_class = 1, self.scorer.weight.shape[0]
        groups, m = every_class if self.sample is None else self.sample.shared.ids.shape
        return groups, (self.batch.hidden.shape[0] + groups - 1) // groups, m

    def order(self) -> Tensor | None:
        return None if self.sample is None else self.sample.shared.order

    def row_candidates(self) -> RowCandidates | None:
        return None if self.sample is None else self.sample.rows

    def most_classes(self) -> int:
        """How many can get a gradient."""
        (groups, _, m), rows, target = self.sizes(), self.row_candidates(), self.batch.target
        candidates = groups * m + (0 if rows is None else rows.row_ids.numel())
        if self.thinning is not None:
            candidates = min(candidates, target.shape[0] * self.thinning.gradient_samples)
        return min(self.scorer.weight.shape[0], candidates + target.numel())

    def term_shapes(self, gradients: bool) -> dict[str, tuple[int, ...]]:
        """Of the ``Terms`` that it has, but for the exponentials."""
        (count, t), d = self.batch.target.shape, self.batch.hidden.shape[1]
        shapes: dict[str, tuple[int, ...]] = {"log_sum": (count, 1), "target_logits": (count, t)}
        if gradients:
            shapes.update({"log_sum_gradient": (count, d), "target_gradients": (count, t, d)})
        if self.scorer.softcap is not None:
            shapes["cap_derivatives"] = count, t
        if self.thinning is not None:
            shapes["kept_ids"] = shapes["kept_weights"] = count, self.thinning.gradient_samples
        elif (rows := self.row_candidates()) is not None:
            shapes["row_weights"] = rows.row_ids.shape
        return shapes

    def fields(self) -> Fields:
        """All tensors and options by name, as autograd, operators and the C++ take them."""
        fields = {**_ABSENT, "dtype": self.dtype, "hits": self.hits, "every_row": self.every_row}
        parts: tuple[Any, ...] = self.batch, self.scorer, self.thinning, *(self.sample or ())
        for part in parts:
            if part is not None:
                fields.update(part._asdict())
        return fields


_ABSENT: Fields = dict.fromkeys(Candidates._fields + RowCandidates._fields + Thinning._fields)


def problem_of(fields: Fields) -> Problem:
    rows = None if fields["row_ids"] is None else record(RowCandidates, fields)
    sample = None if fields["ids"] is None else Sample(record(Candidates, fields), rows)
    batch, scorer = record(Batch, fields), record(Scorer, fields)
    thinning = None if fields.get("offsets") is None else record(Thinning, fields)
    dtype, hits, every_row = fields["dtype"], fields["hits"], fields["every_row"]
    return Problem(batch, scorer, dtype, sample, hits, every_row, thinning)


class Terms(NamedTuple):
    """What every loss is made of. For rows and targets that are padding, values mean nothing."""

    log_sum: Tensor  # (N, 1), log Σ u_c / e_c over the candidates that are not hits
    target_logits: Tensor  # (N, T), corrected
    # Their gradients with respect to the row's hidden state
    log_sum_gradient: Tensor | None  # (N, d)
    target_gradients: Tensor | None  # (N, T, d)
    # For the table's gradient. A weight is a candidate's share of the sum × the cap's derivative
    cap_derivatives: Tensor | None  # (N, T), at the targets
    row_weights: Tensor | None  # (N, r)
    exponentials: Tensor | None  # give the shared candidates' weights; the layout is the kernel's
    # Under thinning these stand for the last two. A weight is a share of the points × the same
    kept_ids: Tensor | None = None  # (N, k), in int64, with −1 for none
    kept_weights: Tensor | None = None  # (N, k)
    # What the plain kernel's backward pass would otherwise have to make again
    real_hidden: Tensor | None = None
    gathered_ids: Tensor | None = None


class RunningSums(NamedTuple):
    """What a sampling needs of K rows of q. It shares no memory with q, which others may write."""

    sampling: str
    strata: Tensor  # (m,), 0 to m − 1
    running_sums: Tensor  # (K, V), of the lengths that the classes take up on the sampling's line
    expected: Tensor  # (K, V), each class's count; under "unique", for one try


class Index(NamedTuple):
    """Classes in I × J cells, which gives q(c | h) ∝ a_i(h) · b_j(h) · mass_ij · share_c.

    a and b are the exponentials of the codes' logits. It shares no memory with a proposal's state.
    """

    centres: Tensor  # (I + J, d), the coarse codes and then the fine ones
    offsets: Tensor  # (I + J,), added to h·centre
    masses: Tensor  # (I, J), from 1e-12 to 1, or 0 for an empty cell
    cells: Tensor  # (V,), int32, each class's i·J + j
    shares: Tensor  # (V,), its part of its cell's weight
    members: Tensor  # (V,), int32, the classes in the order of their cells
    running_sums: Tensor  # (V + 1,), the weight before each of `members`
    starts: Tensor  # (I·J + 1, 2), the classes and the weight before each cell


class Codebooks(NamedTuple):
    """What assigning vectors to cells needs of two codebooks, and the totals that it adds to."""

    probes: Tensor  # (I + J + 1, d). The last, the mean hidden state, is only multiplied with each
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
