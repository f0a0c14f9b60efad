"""``F.cross_entropy`` and ``F.nll_loss``.

The value is exact, but for a mean or a sum if ``patch`` was given ``num_samples``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.checks import check_range
from ..._core.dtypes import sum_dtype
from ..._loss.objective import Objective, reduced
from ..calls import Call, only_if
from ..expression import Expression, Kind
from ..layer_call import computed_once
from .distillation import soft_cross_entropy
from .registry import reduction
from .values import log_probs_at

_IGNORES_NOTHING = torch.iinfo(torch.long).min


class Targets(NamedTuple):
    """Those that are not ignored."""

    rows: Tensor | None  # their rows' numbers, or None if these are all of the layer's, in order
    ids: Tensor  # in the layer
    positions: Tensor | None  # in the caller's flattened target, or None if none is ignored
    are_rising: bool  # the rows, so that none repeats


@reduction("nll_loss")
def _nll_loss(log_probs: Expression, call: Call) -> Tensor:
    only_if(log_probs.kind is Kind.LOG_PROB and type(call.args[1]) is Tensor)
    return _cross_entropy(log_probs, call)


@reduction("cross_entropy")
def _cross_entropy(logits: Expression, call: Call) -> Tensor:
    rows = logits.rows.select(logits.class_dim, 0)
    target = call.args[1]
    only_if(logits.class_dim == min(1, rows.dim()) and logits.has_its_softmax())
    if isinstance(target, Expression):
        only_if(call.kwargs.get("size_average") is None and call.kwargs.get("reduce") is None)
        return soft_cross_entropy(logits, target, call)
    only_if(type(target) is Tensor and target.dtype in (torch.long, torch.uint8))
    only_if(target.shape == rows.shape and target.device == rows.device and not target.is_meta)

    objective = _objective(logits, call)
    targets = _targets(logits, target, objective.ignore_index, call)
    loss = _loss(logits, targets, objective._replace(ignore_index=_IGNORES_NOTHING))
    if objective.reduction == "none":
        if targets.positions is not None:
            loss = loss.new_zeros(rows.numel()).index_copy(0, targets.positions, loss)
        loss = loss.view(rows.shape)
    # Autocast takes a loss in at least float32.
    is_autocast = torch.is_autocast_enabled(rows.device.type)
    return loss.to(rows.device, sum_dtype(logits.dtype) if is_autocast else logits.dtype)


def _objective(logits: Expression, call: Call) -> Objective:
    """torch has passed each option by its name."""
    source = logits.source
    transform = logits.transform
    options = call.kwargs
    only_if(options.get("size_average") is None and options.get("reduce") is None)
    label_smoothing = options.get("label_smoothing", 0.0)
    only_if(transform.masked is None or not label_smoothing)
    class_weight = options.get("weight")
    if class_weight is not None:
        only_if(class_weight.shape == (logits.num_classes(),))
        class_weight = transform.for_every_class(class_weight.to(source.hidden.device))

    objective = source.options.objective(source.count_classes(transform))._replace(
        class_weight=class_weight,
        ignore_index=options["ignore_index"],
        reduction=options["reduction"],
        label_smoothing=label_smoothing,
    )
    objective.check(transform.num_classes)
    return objective


def _targets(logits: Expression, target: Tensor, ignore_index: int, call: Call) -> Targets:
    source = logits.source
    device = source.hidden.device
    ids = target.flatten().to(device, torch.long)
    is_ignored = ids == ignore_index
    if logits.transform.classes.start:
        ids = ids + logits.transform.classes.start

    rows = logits.flat_rows()
    counts = [is_ignored.sum(), (rows[1:] <= rows[:-1]).sum()]
    excluded = source.excluded(logits.transform)
    if excluded is not None:
        counts.append((torch.isin(ids, excluded) & ~is_ignored).sum())
    num_ignored, num_falling, *num_excluded = source.weight.check(call.name(), *counts)
    only_if(not any(num_excluded))

    are_rising = not num_falling
    if not num_ignored:
        has_every_row = len(rows) == len(source.hidden) and are_rising
        return Targets(
            rows=None if has_every_row else rows, ids=ids, positions=None, are_rising=are_rising
        )
    # nonzero() would make the host wait again.
    positions = is_ignored.to(torch.uint8).argsort(stable=True)[:-num_ignored]
    return Targets(
        rows=rows[positions], ids=ids[positions], positions=positions, are_rising=are_rising
    )


def _loss(logits: Expression, targets: Targets, objective: Objective) -> Tensor:
    source = logits.source
    num_classes = source.count_classes(logits.transform)
    is_reduced = objective.reduction != "none"
    has_gradient = torch.is_grad_enabled()
    is_chunk = 2 * logits.row_numbers().numel() <= len(source.hidden)

    if has_gradient and is_reduced and not source.options.takes_all(num_classes):
        source.note("sampled cross_entropy")
        return source.loss(logits.transform, targets.rows, targets.ids, objective, is_chunk)

    source.note("exact cross_entropy" if is_reduced else "exact cross_entropy for each row")
    has_exact_gradient = has_gradient and source.options.exact_gradient_samples(num_classes) is None
    with computed_once():
        # With an exact gradient the layer's own kernel is faster, and only it has a sparse one.
        if has_exact_gradient and (is_reduced or objective.sparse):
            return source.loss(logits.transform, targets.rows, targets.ids, objective, is_chunk)
        return _loss_from_log_probs(logits, targets, objective)


def _loss_from_log_probs(logits: Expression, targets: Targets, objective: Objective) -> Tensor:
    ids = targets.ids
    check_range("target", ids, logits.transform.num_classes)
    rows = torch.arange(len(ids), device=ids.device) if targets.rows is None else targets.rows
    if targets.are_rising and not logits.source.has_scored(logits.transform):
        losses = -logits.source.first_log_probs(logits.transform, rows, ids)
    else:
        losses = -log_probs_at(logits, rows, ids)

    weights = None
    if objective.class_weight is not None:
        weights = objective.class_weight[ids, None].to(losses.dtype)
        losses = weights[:, 0] * losses
    smoothing = objective.label_smoothing
    if smoothing:
        uniform = _uniform_losses(logits, rows, objective.class_weight)
        losses = (1 - smoothing) * losses + smoothing * uniform
    valid = torch.ones_like(ids, dtype=torch.bool)
    return reduced(losses[:, None], valid[:, None], weights, objective.reduction)


def _uniform_losses(logits: Expression, rows: Tensor, class_weight: Tensor | None) -> Tensor:
    """The mean over the classes of weight_c · (log Z − s_c)."""
    total_weight = logits.num_classes() if class_weight is None else class_weight.sum()
    log_z = logits.source.statistics(logits.transform, rows).logsumexp
    logit_sums = logits.source.logit_sums(logits.transform, rows, class_weight)
    return (total_weight * log_z - logit_sums) / logits.num_classes()
