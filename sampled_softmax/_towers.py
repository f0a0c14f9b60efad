"""The losses for class vectors that a second tower computes. ``functional`` makes them public."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import _loss, _sampling
from ._batch import Batch, as_batch, refuse_excluded
from ._checks import check_tensor, class_ids, require
from ._groups import slots_of
from ._loss import Objective
from ._proposals import Lesson, Proposal
from ._sampling import Candidates, Sample, Scheme, standardised
from ._scorer import Ids, Scorer, as_scorer, check_scoring, excluded_ids


def tower_cross_entropy(
    input: Tensor,
    tower: Callable[[Tensor], Tensor],
    target: Tensor,
    proposal: Proposal,
    *,
    num_samples: int = 512,
    in_batch_probs: Tensor | None = None,
    estimator: str = "logq",
    sampling: str = "stratified",
    groups: int | None = None,
    remove_accidental_hits: bool | None = None,
    temperature: float = 1.0,
    normalize: bool = False,
    softcap: float | None = None,
    excluded: Ids | None = None,
    ignore_index: int = -100,
    reduction: str = "mean",
) -> Tensor:
    """The sampled loss, with the classes' vectors from ``tower``: ids (U,) to vectors (U, d).

    It draws from ``proposal``, which learns from the call, and calls the tower once, on the
    distinct ids that are needed, in order. Those include what ``Indexed`` or ``Adaptive`` study in
    this step.

    With ``in_batch_probs`` (V,), each class's share of all training targets, the batch's other
    targets are negatives too, and every candidate is corrected for both ways of becoming one.

    Example:
        >>> from sampled_softmax import LearnedUnigram
        >>> features, mix = torch.randn(1000, 5), torch.nn.Linear(5, 8)
        >>> users, clicked, q = torch.randn(32, 8), torch.randint(1000, (32,)), LearnedUnigram(1000)
        >>> tower = lambda ids: mix(features[ids])
        >>> tower_cross_entropy(users, tower, clicked, q, num_samples=64).backward()
    """
    size = getattr(proposal, "num_classes", 0)
    _sampling.check_proposal(proposal, size)
    _sampling.check_sampling(proposal, num_samples, sampling, groups)
    check_tensor("input", input)
    check_scoring(temperature, normalize, softcap)
    objective = Objective(estimator, remove_accidental_hits, reduction=reduction).under(sampling)
    objective.check(size)
    scorer = as_scorer(
        input.new_empty(0, 0), None, temperature, normalize, softcap, excluded_ids(excluded, size)
    )
    batch = as_batch(input, target, input.shape[-1], size, ignore_index)
    refuse_excluded(batch, scorer)
    shown = _sampling.shown_to(proposal, batch._replace(hidden=batch.hidden.detach()), scorer)
    scheme, stay = Scheme(num_samples, sampling, groups), ""
    if in_batch_probs is not None:
        _check_in_batch(in_batch_probs, size, batch, estimator, sampling)
        stay = "all" if objective.rule.keeps_hits else "" if remove_accidental_hits else "batch"
        objective = objective._replace(remove_accidental_hits=remove_accidental_hits or None)

    def draw() -> tuple[Sample, Tensor]:
        sample = _draw(proposal, shown, scheme, scorer, in_batch_probs, stay)
        needed = [sample.ids, batch.target[batch.valid], proposal._studies(len(batch.target))]
        if sample.own_ids is not None and sample.own_counts is not None:
            needed.append(sample.own_ids[sample.own_counts.isfinite()])
        return sample, torch.cat([each.flatten() for each in needed if each is not None]).unique()

    once: Any = _sampling.draw_once
    if torch.compiler.is_compiling():  # how many ids the tower gets depends on the draw
        once = torch.compiler.disable(once)
    (sample, ids), new = once(proposal, batch, draw, (*scheme, stay))
    vectors = tower(ids)
    check_tensor("the tower's result", vectors)
    if vectors.shape != (shape := (len(ids), input.shape[-1])):
        raise ValueError(
            f"for {len(ids)} ids the tower must give shape {shape}, got {tuple(vectors.shape)}"
        )
    scorer = scorer._replace(weight=vectors)
    if new:
        learn = torch.compiler.disable(_learn) if torch.compiler.is_compiling() else _learn
        learn(proposal, shown, scorer, ids)

    def rows(of: Tensor) -> Tensor:  # what is not there is padding, or unused
        return torch.searchsorted(ids, of.contiguous()).clamp_(max=len(ids) - 1)

    own = None if sample.own_ids is None else rows(sample.own_ids)
    batch, sample = (
        batch._replace(target=rows(batch.target)),
        sample._replace(ids=rows(sample.ids), own_ids=own),
    )
    return _loss.shaped(
        _loss.loss(batch, scorer._replace(excluded=None), sample, objective), input, objective
    )


def _draw(
    proposal: Proposal,
    batch: Batch,
    scheme: Scheme,
    scorer: Scorer,
    probs: Tensor | None,
    stay: str,
) -> Sample:
    if probs is not None:
        return _sampling.draw_with_targets(
            proposal, batch, scheme, scorer.excluded, probs.to(batch.target.device), stay
        )
    m, sampling, groups = scheme
    groups = _sampling.count_groups(proposal, len(batch.target), m, groups)
    return _sampling.draw(proposal, batch, m, sampling, groups, scorer.excluded)


def _learn(proposal: Proposal, batch: Batch, scorer: Scorer, ids: Tensor) -> None:
    proposal._learn(batch, Lesson.of(scorer, ids, proposal.num_classes))


def _check_in_batch(probs: Tensor, size: int, batch: Batch, estimator: str, sampling: str) -> None:
    check_tensor("in_batch_probs", probs)
    if probs.shape != (size,):
        raise ValueError(f"in_batch_probs must have shape ({size},), got {tuple(probs.shape)}")
    for refused, what in (
        (estimator == "importance", "estimator='importance'"),
        (sampling == "unique", "sampling='unique'"),
        (batch.target.shape[1] > 1, "several targets a row"),
    ):
        if refused:
            raise ValueError(f"in_batch_probs does not work with {what}")
    shares = probs.to(batch.target.device)[batch.target]
    message = "in_batch_probs must be probabilities, not counts or logs, and not 0 for a target"
    require((shares > 0) & (shares <= 1) | ~batch.valid, message)


def two_tower_cross_entropy(
    input: Tensor,
    target_vectors: Tensor,
    target: Tensor,
    candidate_vectors: Tensor,
    candidates: Candidates,
    *,
    estimator: str = "logq",
    remove_accidental_hits: bool | None = None,
    temperature: float = 1.0,
    normalize: bool = False,
    softcap: float | None = None,
    ignore_index: int | None = None,
    reduction: str = "mean",
) -> Tensor:
    """The sampled loss when a second tower computes the classes' vectors.

    ``input`` and ``target_vectors`` are (N, d), ``target`` (N,) and ``candidate_vectors`` (m, d),
    one for each of ``candidates.ids``. Ids only tell which items are the same, and may be any
    integers. The first candidate with an id stands for all that share it. Targets and candidates
    with the id ``ignore_index`` are padding.

    Example:
        >>> users, items, others = torch.zeros(1, 2), torch.zeros(1, 2), torch.zeros(2, 2)
        >>> given = Candidates(torch.tensor([7, 9]), torch.tensor([0.4, 0.8]), torch.tensor([0.2]))
        >>> two_tower_cross_entropy(users, items, torch.tensor([5]), others, given).exp()
        tensor(1.7500)
    """
    if input.dim() != 2 or target_vectors.shape != input.shape or target.shape != input.shape[:1]:
        raise ValueError(
            "input, target_vectors and target must have shapes (N, d), (N, d) and (N,), got"
            f" {tuple(input.shape)}, {tuple(target_vectors.shape)} and {tuple(target.shape)}"
        )
    if candidates.ids.dim() != 1 or candidate_vectors.shape != (
        len(candidates.ids),
        input.shape[1],
    ):
        raise ValueError(
            "candidates.ids and candidate_vectors must have shapes (m,) and (m, d), got"
            f" {tuple(candidates.ids.shape)} and {tuple(candidate_vectors.shape)}"
        )
    target = class_ids("target", target).unsqueeze(1)
    batch = Batch(input, target, _real(target, ignore_index))
    if ignore_index is not None:  # the vectors of padding may hold anything
        used = candidates.ids != ignore_index
        candidates = candidates._replace(
            expected_counts=candidates.expected_counts.where(used, math.inf)
        )
        candidate_vectors = candidate_vectors.where(used[:, None], 0)
        target_vectors = target_vectors.where(batch.valid, 0)
    objective = Objective(estimator, remove_accidental_hits, reduction=reduction)
    objective.check(1)
    # The vectors become a table, the candidates' in the order of their ids and then the targets'.
    drawn, m = standardised(candidates, batch, None), len(candidate_vectors)
    table = torch.cat([candidate_vectors[candidates.ids.argsort(stable=True)], target_vectors])
    rows = torch.arange(len(table), device=table.device)
    return _loss.loss(
        batch._replace(target=rows[m:, None]),
        as_scorer(table, None, temperature, normalize, softcap),
        drawn._replace(ids=rows[None, :m]),
        objective,
        hits=slots_of(target.t(), drawn.ids).t(),
    )


def in_batch_cross_entropy(
    input: Tensor,
    target_vectors: Tensor,
    target: Tensor,
    target_probs: Tensor,
    *,
    temperature: float = 1.0,
    normalize: bool = False,
    softcap: float | None = None,
    ignore_index: int | None = None,
    reduction: str = "mean",
) -> Tensor:
    """``two_tower_cross_entropy`` with the batch's other targets as each row's negatives.

    ``target_probs`` (N,) is each target's share of all training targets. It corrects for popular
    items being negatives more often. Other rows with the row's own id are masked. Rows whose
    target is ``ignore_index`` are padding, and no one's negatives.

    Example:
        >>> vectors, ids = torch.zeros(3, 2), torch.tensor([5, 5, 8])
        >>> probs = torch.tensor([0.2, 0.2, 0.1])
        >>> in_batch_cross_entropy(vectors, vectors, ids, probs, reduction="none").exp()
        tensor([3., 3., 2.])
    """
    if target_probs.shape != target.shape:
        shapes = f"{tuple(target.shape)}, got {tuple(target_probs.shape)}"
        raise ValueError(f"target_probs must have the shape of target, {shapes}")
    real = _real(target, ignore_index)
    require(
        (target_probs > 0) | ~real, "target_probs must be positive: probabilities, not their logs"
    )
    expected = target_probs * real.sum()
    return two_tower_cross_entropy(
        input,
        target_vectors,
        target,
        target_vectors,
        Candidates(target, expected, expected),
        temperature=temperature,
        normalize=normalize,
        softcap=softcap,
        ignore_index=ignore_index,
        reduction=reduction,
    )


def _real(target: Tensor, ignore_index: int | None) -> Tensor:
    return (
        torch.ones_like(target, dtype=torch.bool)
        if ignore_index is None
        else target != ignore_index
    )
