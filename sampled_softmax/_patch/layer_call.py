"""One call of a patched layer, and what can be had from it without its logits.

Rows are given by their numbers, (M,), and classes by their ids in the layer.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _step
from .._core.batch import Batch, as_batch
from .._core.dtypes import matmul_dtype, sum_dtype, without_autocast
from .._core.scorer import Scorer, is_among
from .._kernels.row_logits import row_logits
from .._kernels.tiled.tiles import ALIGNMENT
from .._loss.divergence import Model
from .._loss.objective import Objective, loss
from .._loss.ranking import as_filter, top_logits
from .._loss.smoothing import logit_sums
from .._loss.statistics import Pass, log_probs_of, log_sum_without, pass_over
from .._proposals import Proposal
from .._sampling.offsets import Draw, draw_for_step
from .._torch import private
from .calls import only_if
from .options import PatchOptions
from .scored_rows import RowStatistics, ScoredRows
from .transform import Transform
from .weight import Weight, with_dense_gradient


class Observer:
    """What ``diagnostics.compare`` needs to see of a layer. This one does nothing."""

    def enter(self, hidden: Tensor) -> None:
        """The layer is called."""

    def note(self, call: object, use: str) -> None:
        """What became of a use of this call's logits."""

    def drawing(self) -> contextlib.AbstractContextManager[None]:
        """All of the layer's random numbers are drawn in here."""
        return contextlib.nullcontext()


class Layer(Protocol):
    """What a call needs of the layer's ``Forward``."""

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
        return Autocast(
            device=device,
            dtype=torch.get_autocast_dtype(device),
            enabled=torch.is_autocast_enabled(device),
        )

    def again(self) -> torch.autocast:
        return torch.autocast(self.device, self.dtype, self.enabled)


class Table(NamedTuple):
    """The weight and the bias, for one use."""

    scorer: Scorer
    sparse: bool  # whether that use must give them sparse gradients


class LayerCall:
    def __init__(self, layer: Layer, hidden: Tensor, weight: Tensor, learns: bool) -> None:
        """Without a gradient, ``weight`` must be a copy."""
        self.layer = layer
        self.learns = learns
        self.options = layer.options
        self.autocast = Autocast.now(hidden)
        self.hidden = hidden.reshape(-1, hidden.shape[-1])
        self.weight = Weight(weight, self.options.sparse, is_copy=not learns)
        self._targets: Tensor | None = None  # a class that has been asked of each row, or −1
        # What has been computed already. A bool in a key says whether it has a gradient.
        self._excluded: dict[tuple[Tensor | None, range], Tensor | None] = {}
        self._scored: dict[tuple[Transform, bool], ScoredRows] = {}
        self._logit_sums: dict[tuple[Transform, Tensor | None, bool], Tensor] = {}

    def note(self, use: str) -> None:
        self.layer.observer.note(self, use)

    def excluded(self, transform: Transform) -> Tensor | None:
        """The ids of the classes that are masked or sliced off, if there are any."""
        if transform.masked is None and len(transform.classes) == transform.num_classes:
            return None
        key = transform.masked, transform.classes
        if key not in self._excluded:
            is_excluded = self.hidden.new_ones(transform.num_classes, dtype=torch.bool)
            left = slice(transform.classes.start, transform.classes.stop)
            is_excluded[left] = False if transform.masked is None else transform.masked[left]
            ids = is_excluded.nonzero()[:, 0]
            only_if(len(ids) < transform.num_classes)
            self._excluded[key] = ids if len(ids) else None
        return self._excluded[key]

    def count_classes(self, transform: Transform) -> int:
        """Those that are not excluded."""
        excluded = self.excluded(transform)
        return transform.num_classes - (0 if excluded is None else len(excluded))

    def gradient_samples(self, transform: Transform) -> int | None:
        """k for exact values, or None if their gradient is exact too, or if they have none."""
        if not self.learns:
            return None
        return self.options.exact_gradient_samples(self.count_classes(transform))

    def loss(
        self,
        transform: Transform,
        rows: Tensor | None,
        target: Tensor,
        objective: Objective,
        is_chunk: bool,
    ) -> Tensor:
        """As ``SampledSoftmax`` computes it. None stands for every row."""
        hidden = self._hidden(transform, rows)
        scorer, sparse = self._table(transform, is_main=not is_chunk)
        num_classes = self.count_classes(transform)
        scheme = self.options.scheme(num_classes)
        takes_all = scheme.takes_all(num_classes)
        with self.autocast.again():
            if takes_all and not objective.sparse:
                return _step.exact_loss(hidden, target, scorer, objective)
            batch = as_batch(hidden, target, scorer, transform.num_classes, objective.ignore_index)
            # A sample of all classes needs no proposal, so no row is given to start one.
            proposal = self.layer.proposal_for(hidden[:0] if takes_all else hidden, scorer)
            sample = _step.draw(proposal, batch, scorer, scheme)
            return loss(batch, scorer, sample, objective._replace(sparse=sparse))

    def has_scored(self, transform: Transform) -> bool:
        return self._scored_rows(transform) is not None

    def first_log_probs(self, transform: Transform, rows: Tensor, ids: Tensor) -> Tensor:
        """Of one class in each of some distinct rows, if no row has been scored and none of the
        classes is excluded. The host need not wait to see what is missing."""
        self._note_targets(rows, ids)
        draw = draw_for_step(self.gradient_samples(transform))
        return log_probs_of(self._score(transform, rows, draw))

    def ask_for(self, transform: Transform, rows: Tensor, ids: Tensor) -> bool:
        """Whether ``statistics`` will have each of these ids as its row's target.

        The host waits for the answer, which costs least before the pass has been queued.
        """
        self._note_targets(rows, ids)
        targets = self._targets_of(rows, self.excluded(transform))
        scored = self._scored_rows(transform)
        if scored is not None:
            computed = scored.statistics()
            targets = computed.target[rows].where(computed.is_computed[rows], targets)
        return targets.equal(ids)

    def statistics(self, transform: Transform, rows: Tensor) -> RowStatistics:
        """Each row goes through one pass, the first time that it is asked for."""
        # Drawn even if no pass is needed, so that a call which checkpointing repeats draws alike.
        draw = draw_for_step(self.gradient_samples(transform))
        scored = self._scored_rows(transform)
        is_missing = rows.new_zeros(len(self.hidden), dtype=torch.bool).index_fill_(0, rows, True)
        if scored is not None:
            is_missing &= ~scored.statistics().is_computed
        missing = is_missing.nonzero()[:, 0]
        if scored is None or len(missing):
            self._score(transform, missing, draw)
        return self._scored[transform, self._has_gradient(transform)].statistics().of_rows(rows)

    def logits(self, transform: Transform, rows: Tensor, ids: Tensor) -> Tensor:
        """Of ``ids`` (M, j). A masked class has its logit from before the mask."""
        self._note_targets(rows, ids[:, 0])
        scorer, sparse = self._table(transform, is_main=False)
        hidden = self._hidden(transform, rows).to(sum_dtype(scorer.weight.dtype))
        logits = row_logits(scorer, hidden, ids, sparse)

        scored = self._scored.get((transform, True), self._scored.get((transform, False)))
        if scored is None:
            return logits
        computed = scored.statistics()
        # The top logit is rounded as it was in the sum, so that no probability comes out above 1.
        is_top = computed.is_computed[rows, None] & (computed.argmax[rows, None] == ids)
        rounding = computed.top_logit[rows, None] - logits.detach()
        return logits + rounding.where(is_top, 0)

    def log_sum_without(self, transform: Transform, rows: Tensor, ids: Tensor) -> Tensor:
        """Of each row's exponentials but those of its ``ids`` (M, j), by a pass of its own."""
        draw = draw_for_step(self.gradient_samples(transform))
        scorer, sparse = self._table(transform, self._are_most(rows))
        with self.autocast.again():
            return log_sum_without(ids, self._hidden(transform, rows), scorer, draw, sparse)

    def top_ids(self, transform: Transform, rows: Tensor, k: int) -> Tensor:
        """(M, k), by a pass of its own."""
        with torch.no_grad(), self.autocast.again():
            scorer = self._table(transform, is_main=False).scorer
            found = top_logits(self._hidden(transform, rows), scorer, as_filter(scorer, None), k)
        only_if(found.log_z.isfinite().all())
        return found.ids

    def largest_logit(self, transform: Transform) -> float:
        """No less than any logit's size, before a cap. It is NaN if an operand has one."""
        with torch.no_grad():
            hidden = self._hidden(transform, None)
            scorer = self._table(transform, is_main=False).scorer
            wide = sum_dtype(scorer.weight.dtype)
            largest_row = torch.linalg.vector_norm(hidden, 1, dim=1, dtype=wide).amax()
            bound = largest_row * torch.stack(scorer.weight.aminmax()).abs().amax()
            if scorer.bias is not None:
                bound = bound + scorer.bias.abs().amax()
        return float(bound) * max(1.0, 1 / scorer.temperature)

    def as_model(self, transform: Transform, rows: Tensor) -> tuple[Model, bool]:
        """For a divergence, whose classes must start at 0. Also whether its gradient is sparse."""
        only_if(transform.classes.start == 0)
        scorer, sparse = self._table(transform, self._are_most(rows))
        hidden = self._hidden(transform, rows)
        bias = scorer.bias
        if transform.masked is not None:
            only_if(transform.softcap is None and not self.options.sparse)
            masked = transform.masked.to(hidden.device)
            if bias is None:
                bias = hidden.new_zeros(len(masked), dtype=sum_dtype(hidden.dtype))
            bias = with_dense_gradient(bias.masked_fill(masked, -math.inf))
        with self.autocast.again():
            dtype = matmul_dtype(hidden, scorer.weight)
        return Model(hidden, scorer._replace(bias=bias, excluded=None), dtype), sparse

    def logit_sums(self, transform: Transform, rows: Tensor, weights: Tensor | None) -> Tensor:
        """Σ_c weight_c · s_c over the classes that are not excluded."""
        key = transform, weights, torch.is_grad_enabled()
        if key not in self._logit_sums:
            scorer = self._table(transform, is_main=False).scorer
            self._logit_sums[key] = logit_sums(self._hidden(transform, None), scorer, weights)
        return self._logit_sums[key].index_select(0, rows)

    def _note_targets(self, rows: Tensor, ids: Tensor) -> None:
        """A pass that knows a row's target takes that exactly, and thins only the rest."""
        if self._targets is None:
            self._targets = rows.new_full((len(self.hidden),), -1)
        self._targets = self._targets.scatter(0, rows, ids)

    def _targets_of(self, rows: Tensor, excluded: Tensor | None) -> Tensor:
        if self._targets is None:
            return torch.full_like(rows, -1)
        targets = self._targets[rows]
        if excluded is None:
            return targets
        return targets.masked_fill(is_among(targets, excluded), -1)

    def _has_gradient(self, transform: Transform) -> bool:
        """A thinned gradient costs little, so it is made ready in case a later call needs it."""
        is_thinned = self.gradient_samples(transform) is not None
        return is_thinned or torch.is_grad_enabled() or (transform, True) in self._scored

    def _scored_rows(self, transform: Transform) -> ScoredRows | None:
        return self._scored.get((transform, self._has_gradient(transform)))

    def _score(self, transform: Transform, rows: Tensor, draw: Draw | None) -> Pass:
        has_gradient = self._has_gradient(transform)
        with torch.set_grad_enabled(has_gradient), self.autocast.again():
            scorer, sparse = self._table(transform, self._are_most(rows))
            target = self._targets_of(rows, scorer.excluded)[:, None]
            batch = Batch(
                hidden=self._hidden(transform, rows), target=target.clamp(min=0), valid=target >= 0
            )
            found = pass_over(batch, scorer, draw, sparse)
        scored = ScoredRows(len(self.hidden), has_gradient)
        self._scored.setdefault((transform, has_gradient), scored).add(rows, found)
        return found

    def _are_most(self, rows: Tensor) -> bool:
        return 2 * len(rows) > len(self.hidden)

    def _hidden(self, transform: Transform, rows: Tensor | None) -> Tensor:
        hidden = self.hidden if rows is None else self.hidden.index_select(0, rows)
        factor = transform.factor
        row_scale = transform.row_scale
        if factor is None and row_scale is None:
            return hidden
        wide = hidden.to(sum_dtype(hidden.dtype))
        if factor is not None:
            wide = wide * (factor.to(hidden.device) if isinstance(factor, Tensor) else factor)
        if row_scale is not None:
            if transform.bias is not None:
                wide = _with_column(wide, wide.new_ones(len(wide)))
            wide = wide * (row_scale if rows is None else row_scale[rows])[:, None]
        return wide.to(hidden.dtype)

    def _table(self, transform: Transform, is_main: bool) -> Table:
        """A main use has most of the call's rows."""
        excluded = self.excluded(transform)
        weight, sparse = self.weight.add_use(is_main)
        bias = transform.bias
        if bias is not None and transform.row_scale is not None:
            # No kernel scales a bias by the row, so it becomes one more feature's weight.
            weight = _with_column(weight, bias.to(weight))
            bias = None
            sparse = False
        if bias is not None:
            bias = bias.to(weight.device, sum_dtype(weight.dtype))
            if sparse and not self.options.sparse:
                bias = with_dense_gradient(bias)
        scorer = Scorer(
            weight=weight,
            bias=bias,
            temperature=transform.temperature,
            softcap=transform.softcap,
            excluded=excluded,
        )
        return Table(scorer=scorer, sparse=sparse)


def _with_column(matrix: Tensor, column: Tensor) -> Tensor:
    """And with zeros, so that the rows stay aligned."""
    with without_autocast(matrix):
        return torch.cat([matrix, F.pad(column[:, None], (0, ALIGNMENT - 1))], 1)


@contextlib.contextmanager
def computed_once() -> Iterator[None]:
    """A checkpointed function's second run would find the work done, and save other tensors."""
    with private.outside_checkpointing(), private.outside_selective_checkpointing():
        yield
