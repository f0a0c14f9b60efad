"""A patched ``nn.Linear``'s forward, and the loss on its logits."""

import math
import warnings
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import _step
from .._core.checks import check_count
from .._core.scorer import Scorer, as_scorer
from .._loss import Objective
from .._proposals import Proposal, Uniform
from .._proposals.base import check_proposal
from .._sampling.sampler import Scheme
from .._torch.private import break_graph, is_tracing, is_transforming
from .deferred import Origin, deferred
from .formula import Call, Formula
from .proposal import PredictedUnigram

_ORDINARY = (Tensor, nn.Parameter)


class Options(NamedTuple):
    """``SampledSoftmax``'s of the same names. The others are the model's, or its loss's."""

    num_samples: int | None
    gradient_samples: int | None = None
    proposal: Proposal | None = None
    estimator: str = "css"
    sampling: str = "stratified"
    groups: int | None = None
    sparse: bool = False
    remove_accidental_hits: bool | None = None

    def check(self, classes: int) -> None:
        if self.num_samples is not None:
            check_count("num_samples", self.num_samples)
        self.objective().check(classes)
        proposal = Uniform(classes) if self.proposal is None else self.proposal
        check_proposal(proposal, classes)
        self.scheme(classes)._replace(sampling=self.sampling).check(proposal)

    def objective(self, **of_loss: Any) -> Objective:
        own = {name: getattr(self, name) for name in Objective._fields if name in self._fields}
        return Objective(**own, **of_loss).under(self.sampling)

    def scheme(self, classes: int) -> Scheme:
        m = self.num_samples or chosen_samples(classes)
        return Scheme(m, self.sampling if m < classes else "stratified", self.groups)


def chosen_samples(classes: int) -> int:
    """The power of two nearest to 20·√V, or all classes if that would be over a quarter of them."""
    m = max(4096, 1 << round(math.log2(20 * math.sqrt(classes))))
    return m if 4 * m <= classes else classes


class Forward:
    """Stands in the layer's ``forward``. It is no module, so nothing of it is in a state dict."""

    def __init__(self, linear: nn.Linear, options: Options) -> None:
        self.linear, self.options, self.proposal = linear, options, options.proposal
        self.is_used, self.warned = False, set[str]()

    def __call__(self, input: Tensor) -> Tensor:
        weight, bias = self.linear.weight, self.linear.bias
        if input.device != weight.device and not (input.is_meta or weight.is_meta):
            raise RuntimeError(
                f"a patched layer's input is on {input.device}, but its weight is on"
                f" {weight.device}. nn.DataParallel causes that, since its replicas all call the"
                " original layer, and Transformers' Trainer uses it if it sees several GPUs and no"
                " launcher. Start the script with torchrun, or let it see one GPU"
            )
        if not (self.linear.training and torch.is_grad_enabled()):
            return F.linear(input, weight, bias)
        if not torch.compiler.is_compiling():
            return self._train(input, weight, bias)
        break_graph("a patched layer and its loss run uncompiled in training: use fullgraph=False")
        return torch.compiler.disable(self._train)(input, weight, bias)  # type: ignore[no-any-return]

    def _train(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        self.is_used, given = True, [each for each in (input, weight, bias) if each is not None]
        if others := [type(each).__name__ for each in given if type(each) not in _ORDINARY]:
            self.warn(f"it was given a {others[0]}")
        elif is_tracing() or is_transforming():
            self.warn("it is being traced, or is under a torch.func transform")
        elif any(each.requires_grad for each in given) and _is_plain_product(input, weight):
            return deferred(self, input, weight, bias)
        return F.linear(input, weight, bias)

    def warn(self, cause: str) -> None:
        if cause not in self.warned:
            warnings.warn(
                f"sampled_softmax.patch cannot speed up this layer: {cause}. The result is"
                " nn.Linear's. docs/patch.md lists the usual causes.",
                stacklevel=1,
            )
            self.warned.add(cause)

    def loss(self, origin: Origin, f: Formula, call: Call) -> Tensor | None:
        """``F.cross_entropy`` or ``F.nll_loss``, or None if this use needs all logits."""
        rows, target, given = f.rows.select(f.dim, 0), call.args[1], dict(call.kwargs)
        if not (
            f.dim == min(1, rows.dim())
            and (f.is_log_softmax or call.name == "cross_entropy")
            and (type(target), target.shape, target.device) == (Tensor, rows.shape, rows.device)
            and target.dtype in (torch.long, torch.uint8)
            and not target.is_meta
            and (given.pop("size_average", None), given.pop("reduce", None)) == (None, None)
        ):
            return None
        # The logits may have been moved, as Accelerate does with a model on several devices.
        hidden, weights = (
            origin.hidden.reshape(-1, origin.hidden.shape[-1]),
            given.pop("weight", None),
        )
        f, ids = f.to(hidden.device), target.flatten().to(hidden.device, torch.long)
        weights = None if weights is None else weights.to(hidden.device)
        objective, counted = self.options.objective(class_weight=weights, **given), None
        is_ignored = ids == objective.ignore_index
        if ignored := origin.operands.check(call.name, is_ignored.sum()):
            counted = is_ignored.to(torch.uint8).argsort(stable=True)[:-ignored]
        if counted is not None or not f.has_every_row:
            numbers = f.rows.select(f.dim, 0).flatten()
            numbers, ids = (numbers, ids) if counted is None else (numbers[counted], ids[counted])
            hidden = hidden.index_select(0, numbers)
        hidden = hidden if f.factor is None else hidden * f.factor
        scorer = as_scorer(origin.weight, f.bias, f.temperature, softcap=f.softcap)
        loss = self._loss_of_rows(hidden, ids, scorer, objective)
        if objective.reduction != "none":
            return loss
        if counted is not None:
            loss = loss.new_zeros(rows.numel()).index_copy(0, counted, loss)
        return loss.view(rows.shape)

    def _loss_of_rows(
        self, hidden: Tensor, target: Tensor, scorer: Scorer, objective: Objective
    ) -> Tensor:
        scheme = self.options.scheme(classes := len(scorer.weight))
        if scheme.takes_all(classes) and not (objective.gradient_samples or objective.sparse):
            return _step.exact_loss(hidden, target, scorer, objective)
        proposal = self.proposal
        if proposal is None or (proposal.num_classes != classes and self.options.proposal is None):
            proposal = Uniform(classes)
            if len(hidden) and not scheme.takes_all(classes):
                self.proposal = proposal = PredictedUnigram(hidden, scorer)
        return _step.sampled_loss(hidden, target, scorer, objective, proposal, scheme)


def _is_plain_product(input: Tensor, weight: Tensor) -> bool:
    """If not, ``F.linear`` has the better error, or the better result."""
    dense = input.layout is torch.strided and not input.is_nested and input.is_floating_point()
    return dense and input.shape[-1:] == weight.shape[1:] and not (input.is_meta or weight.is_meta)
