"""The two loss kernels: one for each row's log-sum, and one for a reduced loss."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.dtypes import sum_dtype, without_autocast
from ..._torch.private import graph_is_retained
from ..records import Gradients, Layout, LossKernel, Needs, Problem, Reduction
from . import sums, table
from .columns import ColumnGradients
from .order import as_given, in_order, ordered, without_gathering
from .passes import Entries, Operands, Passes
from .tiles import padded_slots, row_tiles, whole_rows


class Saved(NamedTuple):
    """All but the problem are in order. ``Operands`` and ``Sums`` say what the fields hold."""

    problem: Problem
    hidden: Tensor
    gathered_ids: Tensor
    cap_derivatives: Tensor | None = None
    target_vectors: Tensor | None = None
    log_sum: Tensor | None = None
    mean_vectors: Tensor | None = None
    weights: Tensor | None = None
    kept_ids: Tensor | None = None
    kept_weights: Tensor | None = None


class Upstream(NamedTuple):
    """The gradients that have been worked out so far, in order and before the temperature."""

    log_sum: Tensor | None  # None if the saved mean vectors have been multiplied by it
    target_logits: Tensor
    column_vectors: Tensor | None = None  # (G, m, d), unless the gradient is thinned
    column_biases: Tensor | None = None  # (G, m)
    scale: Tensor | None = None  # multiplies them all


class TiledLogSums:
    """The forward pass also sums the candidates' vectors, for the gradient of the hidden states. It
    saves their weights for the table's, if they fit in one tile."""

    def __init__(
        self, passes: Passes, problem: Problem, needs: Needs, with_statistics: bool = False
    ) -> None:
        self.passes = passes
        self.needs = needs
        self.with_statistics = with_statistics
        sizes = problem.sizes()
        is_thinned = problem.thinning is not None
        fits_one_tile = sizes.groups * sizes.rows_in_group <= whole_rows(problem, passes.IN_PLACE)
        self.saves_weights = needs.table and fits_one_tile and not is_thinned
        self.reads_table = problem.scorer.normalize or not (self.saves_weights or is_thinned)

    def forward(self, problem: Problem) -> tuple[tuple[Any, ...], Saved]:
        given = without_gathering(problem, self.needs.sparse)
        with without_autocast(given.batch.hidden):
            problem = in_order(given)
            operands = self.passes.gather(problem)
            arguments = self.passes, problem, operands, self.needs
            if problem.thinning is None:
                found = sums.unthinned(*arguments, self.saves_weights, self.with_statistics)
            else:
                found = sums.thinned(*arguments, self.with_statistics)
        results = as_given(given, found.log_sum), as_given(given, operands.target_logits)
        saved = _saved(given, operands, self.needs)._replace(
            log_sum=found.log_sum,
            mean_vectors=found.mean_vectors,
            weights=found.weights,
            kept_ids=found.kept_ids,
            kept_weights=found.kept_weights,
        )
        return (*results, *(found.statistics or ())), saved

    def backward(self, saved: Saved, grads: Sequence[Tensor]) -> Gradients:
        problem = saved.problem
        upstream = Upstream(
            log_sum=ordered(problem, _before_temperature(problem, grads[0])),
            target_logits=ordered(problem, _before_temperature(problem, grads[1])),
        )
        with without_autocast(problem.batch.hidden):
            if self.needs.table and problem.thinning is None:
                columns = self._column_gradients(saved, upstream)
                upstream = upstream._replace(
                    column_vectors=columns.vectors, column_biases=columns.biases
                )
            return _gradients(self.passes, saved, upstream, self.needs)

    def _column_gradients(self, saved: Saved, upstream: Upstream) -> ColumnGradients:
        problem = saved.problem
        grad = upstream.log_sum
        assert grad is not None and saved.log_sum is not None
        if saved.weights is None:
            return sums.recomputed_gradients(self.passes, in_order(problem), saved.log_sum, grad)
        (tile,) = row_tiles(problem, len(grad))
        scale = sums.weights_scale(problem)
        factors = tile.of(grad if scale == 1 else grad / scale)
        grads = torch.mul(saved.weights, factors, out=torch.empty_like(saved.weights))
        gradients = ColumnGradients(problem, saved.hidden)
        gradients.add(tile, 0, grads)
        return gradients

    def saved_layouts(self, problem: Problem) -> dict[str, Layout]:
        problem = without_gathering(problem, self.needs.sparse)
        groups, in_group, _ = problem.sizes()
        rows = groups * in_group
        width = problem.batch.hidden.shape[1]
        targets = problem.batch.target.shape[1]
        wide = sum_dtype(problem.dtype)
        drawn = 0 if problem.candidates is None else groups * padded_slots(problem)
        layouts = {
            "hidden": Layout((rows, width), problem.dtype),
            "gathered_ids": Layout((drawn + rows * targets,), torch.long),
            "log_sum": Layout((rows, 1), wide),
        }
        if problem.scorer.softcap is not None:
            layouts["cap_derivatives"] = Layout((rows, targets), wide)
        if self.needs.hidden:
            layouts["mean_vectors"] = Layout((rows, width), wide)
            layouts["target_vectors"] = Layout((rows, targets, width), wide)
        if self.saves_weights:
            layouts["weights"] = Layout((groups, in_group, padded_slots(problem)), problem.dtype)
        if problem.thinning is not None:
            layouts["kept_ids"] = Layout((rows, problem.thinning.gradient_samples), torch.long)
            layouts["kept_weights"] = Layout((rows, problem.thinning.gradient_samples), wide)
        return layouts

    def as_saved(self, problem: Problem, tensors: dict[str, Tensor]) -> Saved:
        return Saved(problem=without_gathering(problem, self.needs.sparse), **tensors)


def reduced_loss(
    passes: Passes, problem: Problem, needs: Needs, reduction: Reduction
) -> LossKernel | None:
    problem = without_gathering(problem, needs.sparse)
    rows, width = problem.batch.hidden.shape
    if not rows:
        return None
    if problem.thinning is None:
        # Its products come before a gradient scaler's factor is known, which float16 needs.
        if problem.dtype == torch.float16:
            return None
        # Each tile adds to all the candidates' gradients, which only pays if it has enough rows.
        enough_rows = max(64, min(width // 2, 512))
        if whole_rows(problem, passes.IN_PLACE) < min(problem.sizes().rows_in_group, enough_rows):
            return None
    return _ReducedLoss(passes, problem, needs, reduction)


class _SavedLoss(NamedTuple):
    rows: Saved
    upstream: Upstream  # for a gradient of 1 at the loss


class _ReducedLoss:
    """The forward pass takes all products, and the backward pass scales and scatters them."""

    def __init__(
        self, passes: Passes, problem: Problem, needs: Needs, reduction: Reduction
    ) -> None:
        self.passes = passes
        self.needs = needs
        self.reads_table = problem.scorer.normalize
        if reduction.loss_weights is not None:
            reduction = reduction._replace(loss_weights=ordered(problem, reduction.loss_weights))
        self.reduction = reduction

    def forward(self, problem: Problem) -> tuple[tuple[Tensor, ...], _SavedLoss]:
        given = without_gathering(problem, self.needs.sparse)
        with without_autocast(given.batch.hidden):
            problem = in_order(given)
            operands = self.passes.gather(problem)
            run = self._fused if problem.thinning is None else self._thinned
            loss, saved = run(problem, operands, _saved(given, operands, self.needs))
        return (loss,), saved

    def _fused(
        self, problem: Problem, operands: Operands, rows: Saved
    ) -> tuple[Tensor, _SavedLoss]:
        found = sums.fused(self.passes, problem, operands, self.needs, self.reduction)
        upstream = Upstream(log_sum=None, target_logits=found.grad_target_logits)
        if found.columns is not None:
            upstream = upstream._replace(
                column_vectors=found.columns.vectors, column_biases=found.columns.biases
            )
        return found.loss, _SavedLoss(rows._replace(mean_vectors=found.grad_hidden), upstream)

    def _thinned(
        self, problem: Problem, operands: Operands, rows: Saved
    ) -> tuple[Tensor, _SavedLoss]:
        found = sums.thinned(self.passes, problem, operands, self.needs, with_statistics=False)
        all_rows = slice(0, len(operands.hidden))
        losses = self.passes.losses(
            self.reduction, problem.batch.valid, all_rows, found.log_sum, operands.target_logits
        )
        rows = rows._replace(
            mean_vectors=found.mean_vectors,
            kept_ids=found.kept_ids,
            kept_weights=found.kept_weights,
        )
        upstream = Upstream(log_sum=losses.grad_log_sum, target_logits=losses.grad_target_logits)
        return losses.loss, _SavedLoss(rows, upstream)

    def backward(self, saved: _SavedLoss, grads: Sequence[Tensor]) -> Gradients:
        problem = saved.rows.problem
        upstream = saved.upstream._replace(scale=_before_temperature(problem, grads[0]))
        # Over every class these become the gradient itself, and a second pass would find it there.
        if problem.candidates is None and graph_is_retained():
            upstream = upstream._replace(
                column_vectors=_copy(upstream.column_vectors),
                column_biases=_copy(upstream.column_biases),
            )
        with without_autocast(problem.batch.hidden):
            return _gradients(self.passes, saved.rows, upstream, self.needs)


def _saved(problem: Problem, operands: Operands, needs: Needs) -> Saved:
    return Saved(
        problem=problem,
        hidden=operands.hidden,
        gathered_ids=operands.gathered_ids,
        cap_derivatives=operands.cap_derivatives,
        target_vectors=operands.target_vectors if needs.hidden else None,
    )


def _gradients(passes: Passes, saved: Saved, upstream: Upstream, needs: Needs) -> Gradients:
    problem = saved.problem
    grads = upstream.target_logits
    if saved.cap_derivatives is not None:
        grads = grads * saved.cap_derivatives
    targets = Entries(grads=grads, hidden=saved.hidden, scale=upstream.scale)

    found = Gradients()
    if needs.hidden:
        assert saved.mean_vectors is not None and saved.target_vectors is not None
        hidden = passes.hidden_gradient(
            saved.mean_vectors, upstream.log_sum, saved.target_vectors, targets
        )
        hidden = as_given(problem, hidden)
        if problem.scorer.normalize:
            hidden = passes.undo_unit(hidden, problem.batch.hidden, None)
        found = Gradients(hidden=hidden)
    if needs.table:
        of_table = _table_gradients(passes, saved, upstream, targets, needs.sparse)
        found = of_table._replace(hidden=found.hidden)
    return found


def _table_gradients(
    passes: Passes, saved: Saved, upstream: Upstream, targets: Entries, sparse: bool
) -> Gradients:
    problem = saved.problem
    if upstream.column_vectors is not None:
        biases = None if upstream.column_biases is None else upstream.column_biases.flatten()
        entries = targets._replace(vectors=upstream.column_vectors.flatten(0, 1), biases=biases)
        gathered = table.Part(saved.gathered_ids, entries)
        if problem.candidates is None:
            return table.of_every_class(passes, problem, gathered)
        return table.of_candidates(passes, problem, gathered, sparse)

    assert saved.kept_ids is not None and saved.kept_weights is not None
    assert upstream.log_sum is not None
    target_ids = saved.gathered_ids[len(saved.gathered_ids) - targets.grads.numel() :]
    ids = torch.cat([target_ids.view(targets.grads.shape), saved.kept_ids], 1)
    grads = torch.cat([targets.grads, upstream.log_sum * saved.kept_weights], 1)
    return table.of_kept(passes, problem, table.Part(ids, targets._replace(grads=grads)), sparse)


def _before_temperature(problem: Problem, grad: Tensor) -> Tensor:
    temperature = problem.scorer.temperature
    return grad if temperature == 1 else grad / temperature


def _copy(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.clone()
