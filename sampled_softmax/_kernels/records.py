"""What goes to a back end, and what comes back.

Shapes: N rows of width d, V classes, and T targets a row. The rows are cut into G groups of n, and
each group has m candidates, which sit in its *slots*. A thinned gradient keeps k of a row's m.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._core.batch import Batch, real_rows
from .._core.candidates import Candidates
from .._core.scorer import Scorer

LOWEST = -1e30  # stands for the log of an empty sum; −inf would make gradients NaN
SAMPLINGS = ("iid", "unique", "bernoulli", "stratified")  # in the order of draw.h


class Thinning(NamedTuple):
    """Systematic sampling of each row's softmax over its candidates.

    Row i's gradient is carried by the candidates at the *points* (offsets[i] + j) / k, for j below
    k. A pass that finds ``Statistics`` takes the likeliest candidate exactly, and lays the points
    on the rest. In a confident row, a point would reach those rarely and with a huge weight.
    """

    gradient_samples: int  # k
    offsets: Tensor  # (N, 1), uniform in [0, 1), in float64 where the device has that


class Sizes(NamedTuple):
    groups: int  # G
    rows_in_group: int  # n
    slots: int  # m


class Problem(NamedTuple):
    """Rows, their targets and their candidates. Class c's *corrected logit* is s_c − log e_c.

    A loss kernel normalises the hidden states itself. For a ranking, that has been done.
    It has methods in place of properties, which torch 2.10 cannot compile on a named tuple.
    """

    batch: Batch
    scorer: Scorer
    dtype: torch.dtype  # of the matrix products
    # None is every class. Otherwise the ids are (G, m) and sorted, a repeated one has all its
    # weight 1/e on its first slot, and counts are in float64 where the device has that.
    candidates: Candidates | None = None
    takes_all: bool = False  # the candidates are the ids 0 to V − 1, each with a count of 1
    hits: Tensor | None = None  # (N, T), each row's targets, to leave out of its sum; or −1
    exclude: Tensor | None = None  # (N, S), further ids to leave out, or −1. They may repeat
    every_row: bool = False  # otherwise a row without a target is never looked at
    thinning: Thinning | None = None  # None if every candidate carries the gradient

    def sizes(self) -> Sizes:
        rows = self.batch.hidden.shape[0]
        if self.candidates is None:
            return Sizes(groups=1, rows_in_group=rows, slots=self.scorer.weight.shape[0])
        groups, slots = self.candidates.ids.shape
        return Sizes(groups=groups, rows_in_group=(rows + groups - 1) // groups, slots=slots)

    def order(self) -> Tensor | None:
        return None if self.candidates is None else self.candidates.order

    def real_hidden(self) -> Tensor:
        """With zeros in the rows that are never looked at."""
        return self.batch.hidden if self.every_row else real_rows(self.batch)


class LogSums(NamedTuple):
    """What every loss is a formula of. For padding, the values mean nothing."""

    log_sum: Tensor  # (N, 1), log Σ exp(corrected logit) over the candidates that are not left out
    target_logits: Tensor  # (N, T), corrected


class Statistics(NamedTuple):
    """Of each row's softmax over all classes but its hits."""

    entropy: Tensor  # (N, 1)
    top_logits: Tensor  # (N, 1), the largest
    top_ids: Tensor  # (N, 1), the lowest among equals
    rest: Tensor  # (N, 1), Σ exp(logit − top) over all but the top, whose share is 1 / (1 + rest)
    points: Tensor | None = None  # (N, k), the class at each of a thinning's points


class Pair(NamedTuple):
    """The same rows under two models, whose divergence is wanted. Neither has targets, candidates
    or excluded classes. A thinning is the student's, and lays half of its points on each sign."""

    student: Problem
    teacher: Problem
    num_classes: int  # the first so many of each table
    beta: float  # 0 for KL(teacher ‖ student), 1 for the reverse, and between for Jensen-Shannon


class Divergences(NamedTuple):
    """(N, 1) each. Only the first has a gradient."""

    values: Tensor
    student_entropy: Tensor
    teacher_entropy: Tensor


class Needs(NamedTuple):
    """Which gradients a backward pass may ask for."""

    hidden: bool
    table: bool  # the weight's or the bias's
    sparse: bool  # whether those two are to be sparse

    def any(self) -> bool:
        return self.hidden or self.table


class Reduction(NamedTuple):
    """With x = log_sum − the target's logit, a row's loss is softplus(x) if the normaliser includes
    the target, and else x. The rows' losses are weighted and summed, or averaged."""

    includes_target: bool
    loss_weights: Tensor | None  # (N, 1)
    mean: bool


class Gradients(NamedTuple):
    """Each is None if it is not needed. They have the dtype of their tensor, or a wider one."""

    hidden: Tensor | None = None
    weight: Tensor | None = None
    bias: Tensor | None = None


class LossKernel(Protocol):
    """A back end's forward and backward passes over one problem."""

    # If not, the weight and the bias may change between the passes, as they do under a tied
    # nn.Embedding(max_norm=...).
    reads_table: bool

    def forward(self, problem: Any) -> tuple[tuple[Any, ...], Any]:
        """Of a ``Problem`` or a ``Pair``: the results, and a named tuple for ``backward``."""

    def backward(self, saved: Any, grads: Sequence[Tensor]) -> Gradients:
        """``grads`` are those of the results. For padding they must be 0."""


class Layout(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype


class LogSumKernel(LossKernel, Protocol):
    """Its results are the two ``LogSums``. ``torch.compile`` must know what it saves."""

    def saved_layouts(self, problem: Problem) -> dict[str, Layout]:
        """Of each tensor that it saves besides the problem, by its field's name."""

    def as_saved(self, problem: Problem, tensors: dict[str, Tensor]) -> Any:
        """What ``forward`` saved, from those tensors."""


class RunningSums(NamedTuple):
    """What a sampling needs of K rows of q. It shares no memory with q, which others may write."""

    sampling: str
    strata: Tensor  # (m,), 0 to m − 1
    running_sums: Tensor  # (K, V), of the lengths that the classes take up on the sampling's line
    expected: Tensor  # (K, V), each class's count; under "unique", for one try


class Filter(NamedTuple):
    """Which classes a ranking may name. The others still count in the softmax."""

    offered: Tensor | None  # (V,), bool
    withheld: Tensor | None  # (N, S), ids for each row, sorted; negative entries stand for nothing


class Ranking(NamedTuple):
    """Where fewer than k classes pass the filter, the rest are −inf with id −1."""

    logits: Tensor  # (N, k), falling
    ids: Tensor  # (N, k)
    log_z: Tensor  # (N, 1), over all classes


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
