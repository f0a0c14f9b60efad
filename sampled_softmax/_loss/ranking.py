"""The k likeliest classes, and a target's rank."""

import math
from types import ModuleType

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.batch import Batch, as_batch, batch_of_rows, is_shared, lists_of, slots_of_lists
from .._core.checks import (
    check_count,
    check_features,
    check_flags,
    check_not_mask,
    check_one_target,
    check_range,
    class_ids,
)
from .._core.dtypes import matmul_dtype, sum_dtype
from .._core.groups import is_repeat
from .._core.scorer import Ids, Scorer
from .._kernels import dispatch, operators, plain
from .._kernels.records import Filter, Problem, Ranking
from .._torch.private import is_exporting


def topk(
    input: Tensor,
    scorer: Scorer,
    k: int,
    exclude: Tensor | None,
    among: Ids | None,
    log_probs: bool,
) -> torch.return_types.topk:
    classes, width = scorer.weight.shape
    check_features(input, width)
    check_k(k, classes)
    check_flags(log_probs=log_probs)
    hidden = input.reshape(-1, width)
    lists = lists_of(exclude, input, classes)
    choices = choices_of(among, input, classes)
    if not log_probs and choices is not None and choices.shape[0]:
        return as_topk(*_top_among(hidden, scorer, k, lists, choices), input)
    found = top_logits(hidden, scorer, as_filter(scorer, lists, choices), k)
    return as_topk(found.logits - found.log_z if log_probs else found.logits, found.ids, input)


def _top_among(
    hidden: Tensor, scorer: Scorer, k: int, lists: Tensor | None, choices: Tensor
) -> tuple[Tensor, Tensor]:
    """The logits and the ids, from a table that has only the choices."""
    choices = choices.sort().values
    offered = ~is_repeat(choices[None])[0]
    if scorer.excluded is not None:
        offered = offered & ~scorer.excludes(choices)
    short = scorer._replace(
        weight=scorer.weight.detach().index_select(0, choices),
        bias=None if scorer.bias is None else scorer.bias.detach()[choices],
        excluded=None,
    )
    if lists is not None:
        lists = slots_of_lists(lists, choices)
    filter = as_filter(short, lists)
    filter = filter._replace(
        offered=offered if filter.offered is None else offered & filter.offered
    )
    found = top_logits(hidden, short, filter, min(k, choices.shape[0]))
    missing = 0, k - found.ids.shape[1]
    ids = choices[found.ids].where(found.ids >= 0, -1)
    return F.pad(found.logits, missing, value=-math.inf), F.pad(ids, missing, value=-1)


def rank(
    input: Tensor, target: Tensor, scorer: Scorer, exclude: Tensor | None, ignore_index: int
) -> Tensor:
    classes = scorer.weight.shape[0]
    batch = as_batch(input, target, scorer, classes, ignore_index)
    check_one_target(input, target)
    lists = lists_of(exclude, input, classes)
    filter = as_filter(scorer, lists)
    not_counted = batch.target
    if filter.withheld is not None:
        not_counted = torch.cat([filter.withheld, batch.target], 1).sort().values
    ranks: Tensor = _kernels().rank(_problem(batch, scorer), filter._replace(withheld=not_counted))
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
    shared = None
    withheld = None
    if lists is not None and is_shared(lists):
        shared = lists[0]
    elif lists is not None:
        withheld = lists.contiguous().sort().values
    if choices is None and shared is None and scorer.excluded is None:
        return Filter(offered=None, withheld=withheld)

    classes = scorer.weight.shape[0]
    offered = scorer.weight.new_full((classes + 1,), choices is None, dtype=torch.bool)
    if choices is not None:
        offered.index_fill_(0, choices, True)
    if scorer.excluded is not None:
        offered.index_fill_(0, scorer.excluded, False)
    if shared is not None:  # its padding goes to the spare place at the end
        offered.index_fill_(0, shared.where(shared >= 0, classes), False)
    return Filter(offered=offered[:classes], withheld=withheld)


def top_logits(hidden: Tensor, scorer: Scorer, filter: Filter, k: int) -> Ranking:
    found: Ranking = _kernels().top(_problem(batch_of_rows(hidden), scorer), filter, k)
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
