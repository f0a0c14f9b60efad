"""The two loss kernels: one for each row's terms, and one for a reduced loss."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core.dtypes import sum_dtype, without_autocast
from ..._core.operators import Fields, Layouts
from ..._torch.private import graph_is_retained
from ..records import Gradients, LossKernel, Needs, Problem, Reduction, problem_of
from . import sums, table
from .columns import SharedGradients
from .order import as_given, in_order, ordered, without_gathering
from .passes import Entries, Operands, Passes
from .table import Part
from .tiles import row_tiles, whole_rows, width_of


def reduced_loss(passes: Passes, p: Problem, needs: Needs, r: Reduction) -> LossKernel | None:
    """Its products come before a gradient scaler's factor is known, which float16 cannot do
    without. And tiles of few rows would spend their time on adding to the table's gradient."""
    p, (count, d) = without_gathering(p, needs.sparse), p.batch.hidden.shape
    enough = min(p.sizes()[1], max(64, min(d // 2, 512)))
    fuses = p.dtype != torch.float16 and p.row_candidates() is None and whole_rows(p) >= enough
    return _ReducedLoss(passes, p, needs, r) if count and (fuses or p.thinning) else None


class _Kernel:
    def __init__(self, passes: Passes, needs: Needs) -> None:
        self.passes, self.needs = passes, needs

    def _saved(self, given: Problem, o: Operands, made: Fields) -> Fields:
        made |= {"scored": o.hidden, "gathered_ids": o.gathered_ids}
        made["cap_derivatives"] = o.cap_derivatives
        made["target_vectors"] = o.target_vectors if self.needs.input else None
        return given.fields() | made

    def _gradients(
        self, p: Problem, saved: Fields, grad_log_sum: Any, grad_logits: Tensor, scale: Any
    ) -> Gradients:
        """All of these are in order, but for ``p``. A ``grad_log_sum`` of None is part of the saved
        means already."""
        if saved.get("cap_derivatives") is not None:
            grad_logits = grad_logits * saved["cap_derivatives"]
        targets = Entries(None, None, grad_logits, saved["scored"], scale)
        hidden, of_table = None, [None, None]
        if self.needs.input:
            given = saved["means"], grad_log_sum, saved["target_vectors"], targets
            hidden = as_given(p, self.passes.input_gradient(*given))
            if p.scorer.normalize:
                hidden = self.passes.undo_unit(hidden, p.batch.hidden, None)
        if self.needs.table:
            of_table = self._table_gradients(p, saved, grad_log_sum, targets)
        return Gradients(hidden, *of_table)

    def _table_gradients(self, p: Problem, saved: Fields, grad_log_sum: Any, e: Entries) -> Any:
        ids, own = saved["gathered_ids"], None
        if p.thinning is None:
            bias = saved["shared_bias"]
            e = e._replace(shared=saved["shared"].flatten(0, 1))
            e = e._replace(shared_bias=None if bias is None else bias.flatten())
            if p.sample is None:
                return table.of_every_class(self.passes, p, Part(ids, e))
        else:
            ids = ids[len(ids) - e.grads.numel() :]
        if saved.get("own_ids") is not None:
            grads = grad_log_sum * saved["own_weights"]
            own = Part(saved["own_ids"].flatten(), Entries(None, None, grads, e.hidden, e.scale))
        valid, sparse = ordered(p, p.batch.valid), self.needs.sparse
        return table.of_candidates(self.passes, p, Part(ids, e), valid, own, sparse)


class Terms(_Kernel):
    """The forward pass also sums the candidates' vectors, for the input's gradient. It saves their
    weights for the table's if they fit in one tile."""

    def __init__(
        self, passes: Passes, p: Problem, needs: Needs, with_statistics: bool = False
    ) -> None:
        super().__init__(passes, needs)
        self.with_statistics = with_statistics
        (groups, n, _), is_thinned = p.sizes(), p.thinning is not None
        self.saves = needs.table and not is_thinned and groups * n <= whole_rows(p)
        self.reads_table = p.scorer.normalize or not (self.saves or is_thinned)

    def layouts(self, p: Problem) -> Layouts:
        p = without_gathering(p, self.needs.sparse)
        (groups, n, _), d, t = p.sizes(), p.batch.hidden.shape[1], p.batch.target.shape[1]
        count, wide, rows = groups * n, sum_dtype(p.dtype), p.row_candidates()
        drawn = 0 if p.sample is None else groups * width_of(p)
        layouts: Layouts = {
            "scored": ((count, d), p.dtype),
            "gathered_ids": ((drawn + count * t,), torch.long),
            "log_sum": ((count, 1), wide),
        }
        if p.scorer.softcap is not None:
            layouts["cap_derivatives"] = (count, t), wide
        if self.needs.input:
            layouts |= {"means": ((count, d), wide), "target_vectors": ((count, t, d), wide)}
        if self.saves:
            layouts["weights"] = (groups, n, width_of(p)), p.dtype
        own = 0 if rows is None else rows.row_ids.shape[1]
        if own := own + (0 if p.thinning is None else p.thinning.gradient_samples):
            layouts |= {"own_ids": ((count, own), torch.long), "own_weights": ((count, own), wide)}
        return layouts

    def forward(self, given: Problem) -> tuple[tuple[Tensor, ...], Fields]:
        given = without_gathering(given, self.needs.sparse)
        with without_autocast(given.batch.hidden):
            o = self.passes.gather(p := in_order(given))
            if p.thinning is None:
                made = sums.summed(self.passes, p, o, self.needs, self.saves, self.with_statistics)
            else:
                made = sums.thinned(self.passes, p, o, self.needs, self.with_statistics)
        results = as_given(given, made["log_sum"]), as_given(given, o.target_logits)
        return (*results, *made.pop("statistics", ())), self._saved(given, o, made)

    def backward(self, saved: Fields, grads: Sequence[Tensor]) -> Gradients:
        p = without_gathering(problem_of(saved), self.needs.sparse)
        temperature = p.scorer.temperature
        grads = [ordered(p, each if temperature == 1 else each / temperature) for each in grads[:2]]
        with without_autocast(p.batch.hidden):
            if self.needs.table and p.thinning is None:
                shared = self._shared_gradients(p, saved, grads[0])
                saved = saved | {"shared": shared.weight, "shared_bias": shared.bias}
            return self._gradients(p, saved, grads[0], grads[1], None)

    def _shared_gradients(self, p: Problem, saved: Fields, grad: Tensor) -> SharedGradients:
        if not self.saves:
            return sums.shared_gradients(self.passes, in_order(p), saved["log_sum"], grad)
        weights, scale, (tile,) = saved["weights"], sums.weights_scale(p), row_tiles(p, len(grad))
        shared = SharedGradients(p, saved["scored"])
        factors = tile.of(grad if scale == 1 else grad / scale)
        shared.add(tile, 0, torch.mul(weights, factors, out=torch.empty_like(weights)))
        return shared


class _ReducedLoss(_Kernel):
    """The forward pass takes all products, and the backward pass scales and scatters them."""

    def __init__(self, passes: Passes, p: Problem, needs: Needs, r: Reduction) -> None:
        super().__init__(passes, needs)
        self.reads_table = p.scorer.normalize
        self.reduction = r._replace(loss_weights=ordered(p, r.loss_weights))

    def forward(self, given: Problem) -> tuple[tuple[Tensor, ...], Fields]:
        given, r = without_gathering(given, self.needs.sparse), self.reduction
        with without_autocast(given.batch.hidden):
            o = self.passes.gather(p := in_order(given))
            if p.thinning is None:
                made = sums.fused(self.passes, p, o, self.needs, r)
            else:
                made = sums.thinned(self.passes, p, o, self.needs)
                terms = made.pop("log_sum"), o.target_logits
                found = self.passes.losses(r, p.batch.valid, slice(0, len(o.hidden)), *terms)
                made |= zip(("loss", "grad_log_sum", "grad_logits"), found, strict=True)
        return (made.pop("loss"),), self._saved(given, o, made)

    def backward(self, saved: Fields, grads: Sequence[Tensor]) -> Gradients:
        p = problem_of(saved)
        scale = grads[0] if p.scorer.temperature == 1 else grads[0] / p.scorer.temperature
        if p.sample is None and graph_is_retained():  # they would become the gradient itself
            names = (name for name in ("shared", "shared_bias") if saved.get(name) is not None)
            saved = saved | {name: saved[name].clone() for name in names}
        with without_autocast(p.batch.hidden):
            return self._gradients(p, saved, saved.get("grad_log_sum"), saved["grad_logits"], scale)
