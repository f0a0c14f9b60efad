"""What crosses to a back end. ``torch.compile``'s operators take their arguments from here.

Shapes: N rows of width d, V classes, T targets and r row candidates a row, and G groups of n rows
with m shared candidates each. A thinned gradient keeps k of a row's candidates.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._core.batch import Batch, real_rows
from .._core.operators import Fields, Layouts, record
from .._core.sample import Candidates, RowCandidates, Sample
from .._core.scorer import Scorer

LOWEST = -1e30  # stands for the log of an empty sum; −inf would make gradients NaN
SAMPLINGS = ("iid", "unique", "bernoulli", "stratified")  # in the order of draw.h


class Thinning(NamedTuple):
    """Row n's gradient is carried by the candidates at the quantiles (offsets[n] + j) / k of its
    softmax over them, for j below k: first the shared ones, in order, and then the row's own.

    A pass that finds ``Statistics`` takes the likeliest candidate exactly, and lays the points on
    the rest. In a confident row, a point would reach those rarely and with a huge weight.
    """

    gradient_samples: int  # k
    offsets: Tensor  # (N, 1), uniform in [0, 1), in float64 where the device has that


class Problem(NamedTuple):
    """Rows, their targets and their candidates. Class c's corrected logit is s_c − log e_c.

    A loss kernel normalises the hidden states itself. For a ranking, that has been done.
    It has methods in place of properties, which torch 2.10 cannot compile on a named tuple.
    """

    batch: Batch
    scorer: Scorer
    dtype: torch.dtype  # of the matmuls
    sample: Sample | None = None  # None for every class
    hits: Tensor | None = None  # (N, T), ids that the sum over the shared ones leaves out, or −1
    every_row: bool = False  # or a row without a target is never looked at
    thinning: Thinning | None = None  # None if every candidate carries the gradient
    left_out: Tensor | None = None  # (N, S), further ids like the hits. They may repeat

    def sizes(self) -> tuple[int, int, int]:
        """G, n and m."""
        every_class = 1, self.scorer.weight.shape[0]
        groups, m = every_class if self.sample is None else self.sample.shared.ids.shape
        return groups, (self.batch.hidden.shape[0] + groups - 1) // groups, m

    def order(self) -> Tensor | None:
        return None if self.sample is None else self.sample.shared.order

    def row_candidates(self) -> RowCandidates | None:
        return None if self.sample is None else self.sample.rows

    def real_hidden(self) -> Tensor:
        return self.batch.hidden if self.every_row else real_rows(self.batch)

    def fields(self) -> Fields:
        """All tensors and options by name, as autograd, operators and the C++ take them."""
        fields = {**_ABSENT, "dtype": self.dtype, "hits": self.hits, "every_row": self.every_row}
        fields["left_out"] = self.left_out
        parts: tuple[Any, ...] = self.batch, self.scorer, self.thinning
        if self.sample is not None:
            parts += self.sample.shared, self.sample.rows
            fields["every_class"] = self.sample.every_class
        for part in parts:
            if part is not None:
                fields.update(part._asdict())
        return fields


_ABSENT: Fields = dict.fromkeys(
    (*Candidates._fields, *RowCandidates._fields, *Thinning._fields, "every_class")
)


def problem_of(fields: Fields) -> Problem:
    rows = None if fields["row_ids"] is None else record(RowCandidates, fields)
    sample = Sample(record(Candidates, fields), rows, fields["every_class"])
    batch, scorer = record(Batch, fields), record(Scorer, fields)
    thinning = None if fields["offsets"] is None else record(Thinning, fields)
    dtype, hits, every_row = fields["dtype"], fields["hits"], fields["every_row"]
    drawn = None if fields["ids"] is None else sample
    return Problem(batch, scorer, dtype, drawn, hits, every_row, thinning, fields["left_out"])


class Needs(NamedTuple):
    """Which gradients a backward pass may ask for."""

    input: bool
    table: bool  # the weight's or the bias's
    sparse: bool


class Reduction(NamedTuple):
    """With x = log_sum − the target's logit, a row's loss is softplus(x) if the target joins the
    sum, and else x. The rows' losses are weighted and summed, or averaged."""

    target_joins: bool
    loss_weights: Tensor | None  # (N, 1)
    mean: bool


class Gradients(NamedTuple):
    """Each is None if it is not needed. Dense ones are at least float32."""

    hidden: Tensor | None
    weight: Tensor | None
    bias: Tensor | None


class LossKernel(Protocol):
    """A back end's way through one problem. What it saves, only its own ``backward`` reads."""

    # If not, a saved "weight" and "bias" may change between the passes, as they do under a tied
    # nn.Embedding(max_norm=...).
    reads_table: bool

    def forward(self, p: Problem) -> tuple[tuple[Any, ...], Fields]:
        """The results, and what to save."""

    def backward(self, saved: Fields, grads: Sequence[Tensor]) -> Gradients:
        """``grads`` are the results'. Those of padding's terms must be 0."""


class TermsKernel(LossKernel, Protocol):
    """Its results are each row's log_sum (N, 1) and its targets' logits (N, T)."""

    def layouts(self, p: Problem) -> Layouts:
        """Of all that it saves besides the problem's fields. ``torch.compile`` must know them."""


class Statistics(NamedTuple):
    """Of each row's softmax over all classes but its hits. They carry no gradient."""

    entropy: Tensor  # (N, 1)
    top_logits: Tensor  # (N, 1)
    top_ids: Tensor  # (N, 1), the lowest among equals
    rest: Tensor  # (N, 1), Σ exp(logit − top) over all but the top, whose share is 1 / (1 + rest)
    points: Tensor | None  # (N, k), the class at each of a thinning's points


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
