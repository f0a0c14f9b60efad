"""The k likeliest classes, and a target's rank."""

from types import ModuleType

import torch
from torch import Tensor

from .._core.batch import Batch, as_batch, lists_of
from .._core.checks import (
    check_count,
    check_features,
    check_not_mask,
    check_one_target,
    check_range,
    class_ids,
)
from .._core.dtypes import matmul_dtype, sum_dtype
from .._core.scorer import Ids, Scorer
from .._kernels import dispatch, operators, plain
from .._kernels.records import Filter, Problem, Ranking
from .._torch.private import is_exporting


def topk(
    input: Tensor, scorer: Scorer, k: int, exclude: Tensor | None, among: Ids | None
) -> torch.return_types.topk:
    classes, width = scorer.weight.shape
    check_features(input, width)
    check_k(k, classes)
    filter = as_filter(scorer, lists_of(exclude, input, classes), choices_of(among, input, classes))
    found = top_logits(input.reshape(-1, width), scorer, filter, k)
    return as_topk(found.logits - found.log_z, found.ids, input)


def rank(
    input: Tensor, target: Tensor, scorer: Scorer, exclude: Tensor | None, ignore_index: int
) -> Tensor:
    classes = scorer.weight.shape[0]
    batch = as_batch(input, target, scorer, classes, ignore_index)
    check_one_target(input, target)
    lists = lists_of(exclude, input, classes)
    not_counted = batch.target if lists is None else torch.cat([lists, batch.target], 1)
    ranks: Tensor = _kernels().rank(_problem(batch, scorer), as_filter(scorer, not_counted))
    return ranks.where(batch.valid[:, 0], classes).view(target.shape)


def check_k(k: int, num_classes: int) -> None:
    check_count("k", k)
    if k > num_classes:
        raise ValueError(f"k must be at most the {num_classes} classes, got {k}")


def choices_of(among: Ids | None, input: Tensor, num_classes: int) -> Tensor | None:
    if among is None:
        return None
    ids = torch.as_tensor(among, device=input.device)
    if ids.dim() != 1:
        raise ValueError(f"among must have shape (C,), got {tuple(ids.shape)}")
    if not ids.shape[0]:  # an empty list becomes a float tensor
        ids = ids.long()
    ids = class_ids("among", ids)
    check_not_mask("among", ids, num_classes)
    check_range("among", ids, num_classes)
    return ids


def as_filter(scorer: Scorer, lists: Tensor | None, choices: Tensor | None = None) -> Filter:
    withheld = None if lists is None else lists.contiguous().sort().values
    if choices is None and scorer.excluded is None:
        return Filter(offered=None, withheld=withheld)
    offered = scorer.weight.new_full(scorer.weight.shape[:1], choices is None, dtype=torch.bool)
    if choices is not None:
        offered.index_fill_(0, choices, True)
    if scorer.excluded is not None:
        offered.index_fill_(0, scorer.excluded, False)
    return Filter(offered=offered, withheld=withheld)


def top_logits(hidden: Tensor, scorer: Scorer, filter: Filter, k: int) -> Ranking:
    no_target = hidden.new_empty(hidden.shape[0], 0, dtype=torch.long)
    batch = Batch(hidden=hidden, target=no_target, valid=no_target.bool())
    found: Ranking = _kernels().top(_problem(batch, scorer), filter, k)
    return found


def as_topk(log_probs: Tensor, ids: Tensor, input: Tensor) -> torch.return_types.topk:
    shape = (*input.shape[:-1], ids.shape[1])
    return torch.return_types.topk((log_probs.view(shape), ids.view(shape)))


def _kernels() -> ModuleType:
    """An exported program gets torch's own operators, so that it runs without this package."""
    if is_exporting():
        return plain
    return operators if torch.compiler.is_compiling() else dispatch


def _problem(batch: Batch, scorer: Scorer) -> Problem:
    """In at least float32, since logits that are rounded further would tie."""
    dtype = sum_dtype(matmul_dtype(batch.hidden, scorer.weight))
    # A detached table keeps its storage, even if another thread resizes the layer meanwhile.
    bias = None if scorer.bias is None else scorer.bias.detach()
    return Problem(
        batch=batch._replace(hidden=scorer.unit(batch.hidden.detach().to(dtype))),
        scorer=scorer._replace(weight=scorer.weight.detach(), bias=bias),
        dtype=dtype,
        every_row=not batch.target.shape[1],
    )
