"""What a back end does between the matrix products.

Every problem here has been through ``order.in_order``. A *wide* tensor is at least float32. The
others have the products' dtype.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._core.scorer import Scorer
from ..records import Divergences, Problem, Reduction, Statistics, Thinning
from .tiles import Tile


class Columns(NamedTuple):
    """Candidates, of which logit = capped(h·vector / temperature + offset) + correction."""

    vectors: Tensor  # (G, m, d), as they are scored
    offsets: Tensor | None  # (G, m), wide. Without a cap they include the corrections
    corrections: Tensor | None  # (G, m), wide: −log e, or LOWEST for a slot that is not in use
    start: int = 0  # the first one's slot

    def of_groups(self, groups: slice) -> "Columns":
        return Columns(
            vectors=self.vectors[groups],
            offsets=None if self.offsets is None else self.offsets[groups],
            corrections=None if self.corrections is None else self.corrections[groups],
            start=self.start,
        )

    def slots(self) -> slice:
        return slice(self.start, self.start + self.vectors.shape[1])


class Operands(NamedTuple):
    """What is gathered from the table and the batch, before any tile."""

    hidden: Tensor  # (N, d), as it is scored; 0 for padding
    columns: Columns | None  # None for every class
    # The candidates' ids and then the targets'. Padding takes the candidates' in turn, so that it
    # names no other class, and crowds none.
    gathered_ids: Tensor
    target_vectors: Tensor  # (N, T, d), wide
    target_logits: Tensor  # (N, T), wide and corrected
    cap_derivatives: Tensor | None  # (N, T), wide, at the targets
    hit_slots: Tensor | None = None  # (N, T), or −1; for a back end that finds them beforehand


class Kept(NamedTuple):
    """What a thinning keeps of each row. A slot that repeats has its weight once, and then 0."""

    slots: Tensor  # (rows, k)
    weights: Tensor  # (rows, k), wide: a share of the points × the cap's derivative


class RowLosses(NamedTuple):
    loss: Tensor  # (), these rows' part of it
    grad_log_sum: Tensor  # (rows, 1)
    grad_target_logits: Tensor  # (rows, 1)


class Entries(NamedTuple):
    """Rows to add to a table's gradient: scale × ``vectors``, and then scale × grads[i, j] ×
    hidden[i] for each i and j. The bias gets ``biases`` and ``grads`` likewise."""

    grads: Tensor  # (N, J), wide
    hidden: Tensor  # (N, d)
    scale: Tensor | None = None  # ()
    vectors: Tensor | None = None  # (C, d), wide
    biases: Tensor | None = None  # (C,)

    def written_out(self) -> tuple[Tensor, Tensor]:
        """The weight's rows (C + N·J, d), and the bias's, which lack the first C if unused."""
        rows, in_row = self.grads.shape
        width = self.hidden.shape[1]
        scale = 1 if self.scale is None else self.scale
        of_bias = self.grads.flatten()
        if self.biases is not None:
            of_bias = torch.cat([self.biases, of_bias])
        of_bias = of_bias * scale
        grads = of_bias[len(of_bias) - rows * in_row :].view(rows, in_row, 1)
        if self.vectors is None:
            return (grads * self.hidden[:, None]).flatten(0, 1), of_bias

        first = len(self.vectors)
        of_weight = of_bias.new_empty(first + rows * in_row, width)
        torch.mul(self.vectors, scale, out=of_weight[:first])
        torch.mul(grads, self.hidden[:, None], out=of_weight[first:].view(rows, in_row, width))
        return of_weight, of_bias


class Products(NamedTuple):
    """One model's h·vector for some rows and every class, and what makes logits of them."""

    values: Tensor  # (rows, slots), contiguous, in whole segments
    columns: Columns
    scorer: Scorer


class Logits(Protocol):
    """A tile's, without what its rows leave out. ``weights`` or ``keep`` is the last call on it."""

    log_sum: Tensor  # (rows, 1), wide; about LOWEST if a row has no candidate

    def statistics(self) -> Statistics:
        """Without points. ``top_ids`` are slots, and count from the tile's first."""

    def leave_out_top(self) -> Tensor | None:
        """After ``statistics``, make ``keep`` pass by each row's likeliest slot. Returns the cap's
        derivative there, (rows, 1), if there is a cap."""

    def weights(self, log_sum: Tensor, factors: Tensor | float) -> Tensor:
        """factor × exp(logit − log_sum) × the cap's derivative, (groups, n, slots)."""

    def keep(self, thinning: Thinning) -> Kept:
        """The offsets are those of the tile's rows."""


class Passes(Protocol):
    IN_PLACE: bool  # whether a tile's products are all the memory that its passes need

    def gather(self, problem: Problem) -> Operands: ...

    def logits(
        self,
        problem: Problem,
        operands: Operands,
        columns: Columns,
        tile: Tile,
        with_statistics: bool = False,
    ) -> Logits: ...

    def row_log_sums(self, logits: Tensor) -> Tensor:
        """From (rows, slots), contiguous and wide, to (rows, 1). A −inf may count as LOWEST."""

    def losses(
        self,
        reduction: Reduction,
        valid: Tensor,
        rows: slice,
        log_sum: Tensor,
        target_logits: Tensor,
    ) -> RowLosses:
        """Of ``rows``. Only ``log_sum`` has been cut to them."""

    def weighted_sums(self, vectors: Tensor, kept: Kept) -> Tensor:
        """Σ_j weights[i, j] × the vector at slots[i, j] in row i's group, (N, d), wide."""

    def hidden_gradient(
        self, mean_vectors: Tensor, factors: Tensor | None, target_vectors: Tensor, targets: Entries
    ) -> Tensor:
        """scale × (factors × mean_vectors + Σ_t grads[:, t] × target_vectors[:, t]), (N, d), wide.
        The scale and the grads are those of ``targets``."""

    def add_entries(
        self, weight: Tensor, bias: Tensor | None, places: Tensor, entries: Entries
    ) -> None:
        """``places`` (C + N·J,) has each entry's row in ``weight`` and ``bias``."""

    def class_sums(
        self, places: Tensor, entries: Entries, count: int, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        """The entries, which have no ``vectors``, summed by their ``places`` (N, J).

        Returns the weight's rows (count, d) in ``dtype``, rounded once, and the bias's (count,).
        """

    def divergences(
        self, student: Products, teacher: Products, beta: float, thinning: Thinning | None
    ) -> tuple[Divergences, Kept | None]:
        """The kept weights stand for what ``divergence_gradients`` gives with factors of 1."""

    def divergence_gradients(
        self, student: Products, teacher: Products, beta: float, factors: Tensor
    ) -> None:
        """Replace the student's values by factor × the gradient in its logits × the cap's
        derivative. ``factors`` are (rows, 1)."""

    def numbered(self, ids: Tensor, room: int, spare: Tensor) -> tuple[Tensor, Tensor]:
        """``unique(return_inverse=True)`` with a size that is known beforehand.

        The distinct ids other than −1 are sorted, and repeated to fill the room; if there is none,
        ``spare`` is. The place of a −1 is its position % room.
        """

    def undo_unit(self, grad: Tensor, vectors: Tensor, ids: Tensor | None) -> Tensor:
        """From the gradient of the unit vectors of ``vectors[ids]`` to theirs, in place. A row of
        zeros stays so, whatever its vector holds."""
