"""What a back end does between the products.

Every problem here is in order: its N rows fill G groups of n, one after the other, and its sample
is as wide as its tiles. A wide tensor is at least float32. The others have the products' dtype.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..records import Problem, Reduction, Statistics, Thinning
from .tiles import Tile


class Columns(NamedTuple):
    """Candidates, of which logit = capped(h·vector / temperature + offset) + correction."""

    vectors: Tensor  # (G, m, d), as they are scored
    offsets: Tensor | None  # (G, m), wide. Without a cap they include the corrections
    corrections: Tensor | None  # (G, m), wide: −log e, or LOWEST for a slot that is not in use
    start: int = 0  # the first one's slot


class Operands(NamedTuple):
    hidden: Tensor  # (N, d), as it is scored; 0 for padding
    sample: Columns | None  # None for every class
    # The shared candidates' ids and then the targets'. Padding takes the candidates' in turn, so
    # that it names no other class, and crowds none.
    gathered_ids: Tensor
    target_vectors: Tensor  # (N, T, d), wide
    target_logits: Tensor  # (N, T), wide and corrected
    cap_derivatives: Tensor | None  # (N, T), wide
    hit_slots: Tensor | None = None  # (N, T), or −1; for a back end that finds them beforehand


class Entries(NamedTuple):
    """Rows to add to a table's gradient: scale × ``shared``, and then scale × grads[i, j] ×
    hidden[i] for each i and j. The bias gets ``shared_bias`` and ``grads`` likewise."""

    shared: Tensor | None  # (C, d), wide
    shared_bias: Tensor | None  # (C,)
    grads: Tensor  # (N, J), wide
    hidden: Tensor  # (N, d)
    scale: Tensor | None  # ()

    def written_out(self) -> tuple[Tensor, Tensor]:
        """The weight's rows (C + N·J, d), and the bias's, whose first C it may lack if unused."""
        (count, each), d = self.grads.shape, self.hidden.shape[1]
        biases, scale = self.grads.flatten(), 1 if self.scale is None else self.scale
        biases = (
            biases if self.shared_bias is None else torch.cat([self.shared_bias, biases])
        ) * scale
        grads = biases[len(biases) - count * each :].view(count, each, 1)
        if self.shared is None:
            return (grads * self.hidden[:, None]).flatten(0, 1), biases
        rows = biases.new_empty((drawn := len(self.shared)) + count * each, d)
        torch.mul(self.shared, scale, out=rows[:drawn])
        torch.mul(grads, self.hidden[:, None], out=rows[drawn:].view(count, each, d))
        return rows, biases


class Logits(Protocol):
    """A tile's, with its rows' hits left out. ``weights`` or ``keep`` is the last call on it."""

    def log_sum(self) -> Tensor:
        """(rows, 1), wide; about LOWEST if a row has no candidate."""

    def statistics(self) -> Statistics:
        """Without points. ``top_ids`` are slots, and count from the tile's first."""

    def leave_out_top(self) -> Tensor | float:
        """After ``statistics``, make ``keep`` pass by each row's likeliest slot. Returns the cap's
        derivative there, (rows, 1)."""

    def weights(self, log_sum: Tensor, factors: Tensor | float) -> Tensor:
        """factor × exp(logit − log_sum) × the cap's derivative, (groups, n, slots)."""

    def keep(self, thinning: Thinning, shares: Tensor | None) -> tuple[Tensor, Tensor]:
        """The slots at the k points, (rows, k), and their wide weights: a share of the points × the
        cap's derivative. A slot that repeats has its weight once, and then 0. ``shares`` are the
        tile's of each row's sum, if it has row candidates."""


class Passes(Protocol):
    def gather(self, p: Problem) -> Operands: ...

    def logits(
        self, p: Problem, o: Operands, columns: Columns, tile: Tile, with_statistics: bool = False
    ) -> Logits: ...

    def losses(
        self, r: Reduction, valid: Tensor, rows: slice, log_sum: Tensor, target_logits: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """These rows' part of the loss, and its gradients at their ``log_sum`` and target logits.
        Only ``log_sum`` is cut to them."""

    def weighted_sums(self, vectors: Tensor, slots: Tensor, weights: Tensor) -> Tensor:
        """Σ_j weights[i, j] × the vector at slots[i, j] in row i's group, (N, d), wide."""

    def input_gradient(
        self, means: Tensor, factors: Tensor | None, vectors: Tensor, e: Entries
    ) -> Tensor:
        """e.scale × (factors × means + Σ_t e.grads[:, t] × vectors[:, t]), (N, d), wide."""

    def add_entries(self, weight: Tensor, bias: Tensor | None, places: Tensor, e: Entries) -> None:
        """``places`` (C + N·J,) has each entry's row in ``weight`` and ``bias``."""

    def numbered(self, ids: Tensor, room: int, spare: Tensor) -> tuple[Tensor, Tensor]:
        """The distinct ids other than −1, sorted, and repeated to fill the room; if there is none,
        ``spare`` is. Also each id's first place among them, and for a −1 its position % room."""

    def undo_unit(self, grad: Tensor, vectors: Tensor, ids: Tensor | None) -> Tensor:
        """From the gradient of the unit vectors of ``vectors[ids]`` to theirs, in place. A row of
        zeros stays so, whatever its vector holds."""
