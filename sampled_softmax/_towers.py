"""The loss that draws classes and asks a tower for them. ``functional`` makes it public."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import _loss, _sampling
from ._batch import Batch, as_batch, refuse_excluded
from ._checks import check_tensor, require
from ._loss import Objective
from ._proposals import Lesson, Proposal
from ._sampling import Sample, Scheme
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
    if not callable(tower):
        raise TypeError(f"tower must be a function from ids to vectors, got {type(tower).__name__}")
    check_scoring(temperature, normalize, softcap)
    objective = Objective(estimator, remove_accidental_hits, reduction=reduction).under(sampling)
    objective.check(size)
    scorer = as_scorer(
        input.new_empty(0, 0), None, temperature, normalize, softcap, excluded_ids(excluded, size)
    )
    batch = as_batch(input, target, input.shape[-1], size, ignore_index)
    refuse_excluded(batch, scorer)
    shown = _sampling.shown_to(proposal, batch, scorer)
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
    batch = batch._replace(target=rows(batch.target))
    sample = sample._replace(ids=rows(sample.ids), own_ids=own)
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
