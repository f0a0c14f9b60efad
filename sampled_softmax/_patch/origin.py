"""One call of the layer, and what can be had from it without its logits.

Rows are given by their numbers, (M,), and classes by their ids in the layer.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .. import _step
from .._core.batch import Batch, as_batch
from .._core.dtypes import sum_dtype, without_autocast
from .._core.scorer import Scorer
from .._core.sparsity import rows_of
from .._loss import Objective
from .._loss.objective import loss
from .._loss.smoothing import logit_sums
from .._loss.statistics import statistics
from .._proposals import Proposal
from .._sampling.offsets import Draw, draw_for_step
from .._torch import private
from .calls import only_if
from .formula import NEGLIGIBLE, Scoring
from .options import PatchOptions
from .weight import Weight, with_dense_gradient


class Observer:
    """What ``diagnostics.compare`` needs to see of a layer. This one does nothing."""

    def note(self, call: object, use: str) -> None:
        """What became of a use of this call's logits."""

    def drawing(self) -> contextlib.AbstractContextManager[None]:
        """All of the layer's random numbers are drawn in here."""
        return contextlib.nullcontext()


class Layer(Protocol):
    options: PatchOptions
    observer: Observer

    def proposal_for(self, hidden: Tensor, scorer: Scorer) -> Proposal: ...
    def warn(self, message: str) -> None: ...


class Autocast(NamedTuple):
    device: str
    dtype: torch.dtype
    enabled: bool

    @staticmethod
    def now(tensor: Tensor) -> "Autocast":
        device = tensor.device.type
        return Autocast(device, torch.get_autocast_dtype(device), torch.is_autocast_enabled(device))

    def again(self) -> torch.autocast:
        return torch.autocast(self.device, self.dtype, self.enabled)


class Known(NamedTuple):
    """Of each row, without the scoring's shift."""

    log_probs: Tensor  # of `target`
    logsumexp: Tensor
    entropy: Tensor
    argmax: Tensor
    top_logit: Tensor  # this and the next are a `Top`
    top_log_prob: Tensor
    target: Tensor  # or −1
    is_known: Tensor


class Origin:
    def __init__(self, layer: Layer, hidden: Tensor, weight: Tensor) -> None:
        self.layer, self.options, self.autocast = layer, layer.options, Autocast.now(hidden)
        self.hidden = hidden.reshape(-1, hidden.shape[-1])
        self.weight = Weight(weight, self.options.sparse)
        self._targets: Tensor | None = None  # a class that has been asked of each row, or −1
        # Each is kept beside the tensors whose ids are in its key.
        self._excluded: dict[object, tuple[Tensor | None, object]] = {}
        self._known: dict[object, tuple[Known, object]] = {}
        self._sums: dict[object, tuple[Tensor, object]] = {}

    def excluded(self, s: Scoring) -> Tensor | None:
        """The classes that are masked or sliced off."""
        if s.masked is None and len(s.classes) == s.size:
            return None
        if (key := (id(s.masked), s.classes)) not in self._excluded:
            is_out = self.hidden.new_ones(s.size, dtype=torch.bool)
            inside = slice(s.classes.start, s.classes.stop)
            is_out[inside] = False if s.masked is None else s.masked[inside]
            ids = is_out.nonzero()[:, 0]
            self._excluded[key] = ids if len(ids) else None, s.masked
        only_if(s.masked is None or s.fill <= NEGLIGIBLE)
        found = self._excluded[key][0]
        only_if(found is None or len(found) < s.size)
        return found

    def count_classes(self, s: Scoring) -> int:
        return s.size - (0 if (excluded := self.excluded(s)) is None else len(excluded))

    def loss(
        self, s: Scoring, rows: Tensor | None, target: Tensor, objective: Objective, is_chunk: bool
    ) -> Tensor:
        """The layer's: sampled, or with an exact gradient. None stands for every row."""
        hidden, (scorer, sparse) = self._hidden(s, rows), self._scorer(s, not is_chunk)
        classes = self.count_classes(s)
        with self.autocast.again():
            if self.options.takes_all(classes) and not objective.sparse:
                return _step.exact_loss(hidden, target, scorer, objective)
            batch = as_batch(hidden, target, scorer, s.size, objective.ignore_index)
            objective, scheme = objective._replace(sparse=sparse), self.options.scheme(classes)
            proposal = self.layer.proposal_for(
                hidden[: 0 if scheme.takes_all(classes) else None], scorer
            )
            return loss(
                _step.sampled_problem(batch, scorer, objective, proposal, scheme), objective
            )

    def statistics(self, s: Scoring, rows: Tensor, ids: Tensor | None = None) -> Known:
        """Each row goes through one pass. ``ids`` are the classes that will be asked of them."""
        if ids is not None:
            self._expect(rows, ids)
        k = self.options.thinning(self.count_classes(s))
        # Drawn even if the rows are known, so that a call which checkpointing repeats draws alike.
        draw = draw_for_step(k)
        # A thinned gradient costs little, so it is made ready in case a later call needs it.
        learns = k is not None or torch.is_grad_enabled() or (s.key(), True) in self._known
        known = self._known.get(key := (s.key(), learns), (None,))[0]

        with torch.set_grad_enabled(learns), self.autocast.again():
            is_missing = rows.new_zeros(len(self.hidden), dtype=torch.bool).index_fill_(
                0, rows, True
            )
            missing = (is_missing if known is None else is_missing & ~known.is_known).nonzero()[
                :, 0
            ]
            if known is None or len(missing):
                found = self._pass_over(s, missing, draw)
                before = known or (each.new_zeros(len(self.hidden)) for each in found)
                parts = zip(before, found, strict=True)
                known = Known._make(old.index_copy(0, missing, new) for old, new in parts)
                self._known[key] = known, s
        return Known._make(each.index_select(0, rows) for each in known)

    def logits(self, s: Scoring, rows: Tensor, ids: Tensor) -> Tensor:
        """Of one class for each row, without the shift or the fill."""
        self._expect(rows, ids)
        scorer, sparse = self._scorer(s, is_main=False)
        vectors = rows_of(scorer.weight, ids, sparse)
        with without_autocast(vectors):
            products = (self._hidden(s, rows) * vectors).sum(1)
        bias = 0 if scorer.bias is None else rows_of(scorer.bias, ids, sparse)
        logits = scorer.capped(products + bias)
        if kept := self._known.get((s.key(), True)) or self._known.get((s.key(), False)):
            # Rounded as it was in the sum, so that no probability comes out above 1.
            is_top = kept[0].is_known[rows] & (kept[0].argmax[rows] == ids)
            logits = logits + (kept[0].top_logit[rows] - logits.detach()).where(is_top, 0)
        return logits

    def logit_sums(self, s: Scoring, rows: Tensor, weights: Tensor | None) -> Tensor:
        """Σ_c weight_c · s_c over the classes that are not excluded, without the shift."""
        if (key := (s.key(), id(weights), torch.is_grad_enabled())) not in self._sums:
            scorer, _ = self._scorer(s, is_main=False)
            self._sums[key] = logit_sums(self._hidden(s, None), scorer, weights), (s, weights)
        return self._sums[key][0].index_select(0, rows)

    def _expect(self, rows: Tensor, ids: Tensor) -> None:
        """A pass that knows a row's target takes that exactly, and thins only the rest."""
        if self._targets is None:
            self._targets = rows.new_full((len(self.hidden),), -1)
        self._targets = self._targets.scatter(0, rows, ids)

    def _pass_over(self, s: Scoring, rows: Tensor, draw: Draw | None) -> Known:
        scorer, sparse = self._scorer(s, is_main=2 * len(rows) > len(self.hidden))
        target = torch.full_like(rows, -1) if self._targets is None else self._targets[rows]
        if scorer.excluded is not None:
            target = target.masked_fill(scorer.excludes(target), -1)
        batch = Batch(self._hidden(s, rows), target.clamp(min=0)[:, None], target[:, None] >= 0)
        values, top = statistics(batch, scorer, draw, sparse)
        return Known(*values, *top, target, torch.ones_like(rows, dtype=torch.bool))

    def _hidden(self, s: Scoring, rows: Tensor | None) -> Tensor:
        hidden = self.hidden if rows is None else self.hidden.index_select(0, rows)
        if s.factor is None:
            return hidden
        factor = s.factor.to(hidden.device) if isinstance(s.factor, Tensor) else s.factor
        return (hidden.to(sum_dtype(hidden.dtype)) * factor).to(hidden.dtype)

    def _scorer(self, s: Scoring, is_main: bool) -> tuple[Scorer, bool]:
        """Also whether its gradients should be sparse."""
        excluded, (weight, sparse) = self.excluded(s), self.weight.for_use(is_main)
        bias = None if s.bias is None else s.bias.to(weight.device, sum_dtype(weight.dtype))
        if bias is not None and sparse and not self.options.sparse:
            bias = with_dense_gradient(bias)
        return Scorer(weight, bias, s.temperature, False, s.softcap, excluded), sparse


@contextlib.contextmanager
def computed_once() -> Iterator[None]:
    """A checkpointed function's second run would find the work done, and save other tensors."""
    with private.outside_checkpointing(), private.outside_selective_checkpointing():
        yield
