"""A proposal that follows the model, with a separate q for each cluster of hidden states."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.batch import Batch, real_rows
from .._core.checks import check_count, check_width
from .._core.dtypes import without_autocast
from .._core.groups import in_groups, slices
from .._core.memory import filled
from .._core.resizing import resized
from .._core.scorer import Scorer
from .base import Snapshot
from .classes import Classes, scorer_of
from .unigram import LearnedUnigram

_MOST_ENTRIES = 1 << 24  # clusters × classes, by default
_MEMORY = 1024  # exact rows that a cluster remembers


class Adaptive(LearnedUnigram):
    """Draws from where the model's probability lies for rows like these.

    Rows that share a sample get the least variance from q ∝ sqrt(Σ_n p(c|h_n)²). A binary tree of
    learned directions halves the batch, again and again, into equal clusters. Every few steps the
    exact softmax of a few rows moves each cluster's Σp² toward the model's, as the cross-entropy
    method does. A floor, from all clusters and from the targets' counts, keeps every q positive.

    Args:
        num_classes: number of classes V.
        in_features: width of the hidden states.
        clusters: a power of two. None is 16, or fewer where clusters × V would pass 2²⁴. The
            tables take 28 bytes for each cluster and class, and 8 more for each class.
        exact_logits: logits a row and step, amortised, to spend on exact softmaxes.

    Example:
        >>> from sampled_softmax import SampledSoftmax
        >>> head = SampledSoftmax(8, 1000, 64, proposal=Adaptive(1000, 8))
        >>> head(torch.randn(256, 8), torch.randint(1000, (256,))).backward()
        >>> head.proposal.probs.shape
        torch.Size([16, 1000])
    """

    squares: Tensor  # (K, V), each cluster's running mean of p²
    centres: Tensor  # (K, d), its running mean of h
    directions: Tensor  # (K − 1, d), the tree that goes with probs, root first

    def __init__(
        self,
        num_classes: int,
        in_features: int,
        clusters: int | None = None,
        exact_logits: int = 512,
    ) -> None:
        super().__init__(num_classes, power=0.75)
        if clusters is None:
            clusters = 1 << min(16, max(1, _MOST_ENTRIES // num_classes)).bit_length() - 1
        check_count("in_features", in_features)
        check_count("clusters", clusters)
        check_count("exact_logits", exact_logits)
        if clusters & (clusters - 1):
            raise ValueError(f"clusters must be a power of two, got {clusters}")
        self.in_features = in_features
        self.clusters = clusters
        self.exact_logits = exact_logits
        shapes = {
            "squares": (clusters, num_classes),
            "centres": (clusters, in_features),
            "directions": (clusters - 1, in_features),
        }
        for name, shape in shapes.items():
            self.register_table(name, filled(shape, 0, torch.float32))
        self._reserve_probs()

    def weights(self) -> Tensor:
        counts = super().weights()
        pooled = self.squares.sum(0).sqrt_()
        of_clusters = self.squares.sqrt()
        floor = 0.07 * _shares(pooled) + 0.05 * counts / counts.sum()
        return _shares(of_clusters).mul_(0.88).double().add_(floor).squeeze(0)

    def refresh(self) -> None:
        super().refresh()
        self.directions = _tree(self.centres)

    def observe(self, batch: Batch, classes: Classes) -> None:
        super().observe(batch, classes)
        due = self._exact_rows_due(len(batch.hidden))
        if due is not None:
            with without_autocast(batch.hidden):
                self._fit_to_exact_rows(batch, scorer_of(classes), *due)

    def _snapshot(self, batch: Batch) -> Snapshot:
        super()._snapshot(batch)
        check_width(self, batch.hidden, self.in_features)
        self._bring_up_to_date()  # the directions go with q
        order = partial(_halve, directions=self.directions) if self.clusters > 1 else None
        due = self._exact_rows_due(len(batch.hidden))
        return Snapshot(order=order, ids_needed=range(self.num_classes if due else 0))

    def _resized_buffers(self, size: int) -> dict[str, Tensor]:
        squares = resized(self.squares.t(), size, self.squares.sqrt().mean(1).square())
        counts = super()._resized_buffers(size)["counts"]
        return {"counts": counts, "squares": squares.t().contiguous()}

    def _exact_rows_due(self, rows: int) -> tuple[int, int] | None:
        """If this step takes exact softmaxes: how many a cluster, and how often it has before."""
        size = self.num_classes
        each = max(1, min(8, rows // self.clusters, (1 << 22) // (self.clusters * size)))
        wait = max(1, round(each * self.clusters * size / (self.exact_logits * max(1, rows))))
        updates, early = divmod(self._steps_taken(), wait)
        return (each, updates) if rows and not early else None

    def _fit_to_exact_rows(self, batch: Batch, scorer: Scorer, each: int, updates: int) -> None:
        """Move the centres toward this batch's, and the squares toward ``each`` rows a cluster."""
        hidden = in_groups(real_rows(batch).float(), self.clusters).flatten(0, 1)
        order = _halve(hidden, _tree(self.centres))
        hidden = in_groups(hidden, self.clusters, order)
        real = in_groups(batch.valid.any(1, keepdim=True), self.clusters, order)
        centres = hidden.sum(1) / real.sum(1)
        _move_toward(self.centres, centres, max(6 / (updates + 6), 0.01))

        stride = hidden.shape[1] // each
        hidden, real = (x[:, updates % stride :: stride][:, :each] for x in (hidden, real))
        p = hidden.new_empty(self.clusters * each, self.num_classes)
        for block in slices(self.num_classes, 1 << 13):
            vectors = scorer.unit(scorer.weight[block].float())
            bias = None if scorer.bias is None else scorer.bias[block].float()
            p[:, block] = scorer.capped(F.linear(hidden.flatten(0, 1), vectors, bias))
        if scorer.excluded is not None:
            p.index_fill_(1, scorer.excluded, -torch.inf)
        p = torch.softmax(p, 1, out=p)
        squares = p.view(self.clusters, each, -1).square_().mul_(real).sum(1).div_(real.sum(1))
        _move_toward(self.squares, squares, max(2 / (updates + 2), each / _MEMORY))


def _shares(values: Tensor) -> Tensor:
    return values.div_(values.sum(-1, keepdim=True).clamp_(min=1e-30))


def _move_toward(table: Tensor, new: Tensor, rate: float) -> None:
    """A cluster with only padding, or with an overflow, is left as it was."""
    finite = new.sum(1, keepdim=True).isfinite()
    table.lerp_(new.nan_to_num_(0, 0, 0), finite * rate)


def _tree(centres: Tensor) -> Tensor:
    """Each node's direction, from the mean of its left leaves' centres to that of its right."""
    levels = [centres[:0]]
    for level in range(len(centres).bit_length() - 1):
        halves = centres.view(1 << level, 2, -1, centres.shape[1]).mean(2)
        levels.append(halves[:, 1] - halves[:, 0])
    return torch.cat(levels)


def _halve(hidden: Tensor, directions: Tensor) -> Tensor:
    """Sort the rows along the root's direction, then each half along its own, and so on."""
    scores = directions @ hidden.float().t()
    order = torch.arange(len(hidden), device=hidden.device)
    nodes = 1
    while nodes <= len(directions):
        order = order.view(nodes, len(hidden) // nodes)
        order = order.gather(1, scores[nodes - 1 : 2 * nodes - 1].gather(1, order).argsort(1))
        nodes *= 2
    return order.flatten()
