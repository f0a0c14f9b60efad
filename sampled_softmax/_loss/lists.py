"""Long lists of ids, whose cost should follow what they hold, and not rows × their length.

Both cases need sizes that depend on values, so the host waits. They are taken only when that pays.
"""

import math

import torch
from torch import Tensor

from .._core.batch import Batch, is_shared, real_rows
from .._core.dtypes import sum_dtype
from .._core.scorer import Scorer
from .._kernels import autograd
from .._kernels.records import LogSums, Problem
from .._kernels.row_logits import row_logits
from .._kernels.tiled import tiles
from .._sampling.sample import Sample

_FEW_TARGETS = 8  # of a row. A kernel scores so many faster, even if most are padding


def has_long_lists(batch: Batch) -> bool:
    if torch.compiler.is_compiling() or batch.hidden.is_meta:
        return False
    return batch.target.shape[1] > _FEW_TARGETS and _is_large(batch.hidden, batch.target.shape[1])


def log_sums_of_long_lists(problem: Problem, sparse: bool) -> LogSums:
    """The kernel gets the targets only to leave them out. Those that are real are scored here."""
    batch = problem.batch
    has_target, first = batch.valid.max(1, keepdim=True)
    lists = [each for each in (problem.hits, problem.exclude) if each is not None]
    candidates = problem.candidates
    with_one_target = problem._replace(
        batch=Batch(batch.hidden, batch.target.gather(1, first), has_target),
        candidates=candidates and candidates._replace(target_expected_counts=None),
        hits=None,
        exclude=torch.cat(lists, 1) if lists else None,
    )
    log_sum = autograd.log_sums(with_one_target, sparse).log_sum

    rows, columns = batch.valid.nonzero(as_tuple=True)
    hidden = problem.scorer.unit(real_rows(batch).to(sum_dtype(problem.dtype)))
    ids = batch.target[rows, columns, None]
    logits = row_logits(problem.scorer, hidden.index_select(0, rows), ids, sparse)[:, 0]
    if candidates is not None and candidates.target_expected_counts is not None:
        logits = logits - candidates.target_expected_counts[rows, columns].log().to(logits.dtype)
    target_logits = logits.new_zeros(batch.target.shape).index_put_((rows, columns), logits)
    return LogSums(log_sum=log_sum, target_logits=target_logits)


def is_long_and_shared(exclude: Tensor) -> bool:
    return is_shared(exclude) and not exclude.is_meta and _is_large(exclude, 1)


def excluded_for_all(
    batch: Batch, scorer: Scorer, sample: Sample | None, exclude: Tensor
) -> tuple[Scorer, Sample | None, Tensor | None]:
    """One ``exclude`` for all rows becomes excluded classes. Only the ids that are some row's
    target stay in the rows' lists, since a row keeps its own."""
    ids = exclude[0][exclude[0] >= 0].unique()
    is_target = torch.isin(ids, batch.target[batch.valid])
    lists = ids[is_target].expand(len(exclude), -1) if is_target.any() else None
    excluded = ids[~is_target]
    if not len(excluded):
        return scorer, sample, lists
    if scorer.excluded is not None:
        excluded = torch.cat([scorer.excluded, excluded]).unique()
    scorer = scorer._replace(excluded=excluded)
    if sample is not None:
        shared = sample.shared
        counts = shared.expected_counts.masked_fill(scorer.excludes(shared.ids), math.inf)
        sample = sample._replace(shared=shared._replace(expected_counts=counts), takes_all=False)
    return scorer, sample, lists


def _is_large(tensor: Tensor, copies: int) -> bool:
    return tensor.numel() * copies > tiles.tile_size(tensor)
