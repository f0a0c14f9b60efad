"""The loss that draws classes and asks a tower for them. ``functional`` makes it public."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core.batch import Batch, as_batch, as_seen
from .._core.checks import check_tensor, require
from .._core.sample import Sample
from .._core.scorer import Ids, Scorer, as_scorer, excluded_ids
from .._proposals.base import Proposal, check_proposal
from .._proposals.classes import class_vectors
from .._sampling.in_batch import draw_with_targets
from .._sampling.replay import is_a_repeat, sampler_for_step
from .._sampling.sampler import Sampler, Scheme
from .._torch.private import outside_selective_checkpointing
from .objective import Objective, loss, shaped


def tower_cross_entropy(
    input: Tensor,
    tower: Callable[[Tensor], Tensor],
    target: Tensor,
    proposal: Proposal,
    *,
    num_samples: int = 512,
    gradient_samples: int | None = None,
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
    distinct ids that are needed, in order. Those include what ``Indexed`` or ``Adaptive`` learn
    from in this step, and never an excluded one.

    With ``in_batch_probs`` (V,), each class's share of all training targets, the batch's other
    targets are negatives too, and every candidate is corrected for both ways of becoming one.

    Example:
        >>> from sampled_softmax import LearnedUnigram
        >>> features, mix = torch.randn(1000, 5), torch.nn.Linear(5, 8)
        >>> users, clicked, q = torch.randn(32, 8), torch.randint(1000, (32,)), LearnedUnigram(1000)
        >>> tower = lambda ids: mix(features[ids])
        >>> tower_cross_entropy(users, tower, clicked, q, num_samples=64).backward()
    """
    check_proposal(proposal, size := getattr(proposal, "num_classes", 0))
    (scheme := Scheme(num_samples, sampling, groups)).check(proposal)
    check_tensor("input", input)
    if not callable(tower):
        raise TypeError(f"tower must be a function from ids to vectors, got {type(tower).__name__}")
    objective = Objective(
        estimator, remove_accidental_hits, reduction=reduction, gradient_samples=gradient_samples
    ).under(sampling)
    objective.check(size)
    no_table = input.new_empty(0, input.shape[-1])
    scorer = as_scorer(
        no_table, None, temperature, normalize, softcap, excluded_ids(excluded, size)
    )
    batch, draw = as_batch(input, target, scorer, size, ignore_index), partial(Sampler.draw)
    if in_batch_probs is not None:
        _check_in_batch(in_batch_probs, size, batch, estimator, sampling)
        draw = partial(
            draw_with_targets,
            probs=in_batch_probs.to(input.device),
            keeps_batch_hits=not remove_accidental_hits,
            keeps_drawn_hits=objective.rule().keeps_hits,
        )
        scheme = scheme._replace(groups=groups or proposal.clusters)  # each gathers the whole batch
        objective = objective._replace(remove_accidental_hits=remove_accidental_hits or None)

    seen = as_seen(batch, scorer) if proposal._reads_hidden else batch
    sample, ids = _uncompiled(_draw)(proposal, seen, scorer, scheme, draw)
    scorer = scorer._replace(weight=_vectors(tower, ids, scorer))
    _uncompiled(_learn)(proposal, seen, scorer, ids)

    def places(of: Tensor) -> Tensor:  # what is not there is padding, or unused
        return torch.searchsorted(ids, of.contiguous()).clamp(max=len(ids) - 1)

    shared, rows = sample.shared._replace(ids=places(sample.shared.ids)), sample.rows
    sample = Sample(shared, None if rows is None else rows._replace(row_ids=places(rows.row_ids)))
    batch, scorer = batch._replace(target=places(batch.target)), scorer._replace(excluded=None)
    return shaped(loss(batch, scorer, sample, objective), input, objective)


def _draw(
    proposal: Proposal, batch: Batch, scorer: Scorer, scheme: Scheme, draw: Callable[..., Sample]
) -> tuple[Sample, Tensor]:
    """The sample, and the distinct ids whose vectors the step needs."""
    with outside_selective_checkpointing():
        sampler = sampler_for_step(proposal, batch, scheme, scorer.excluded)
        sample, due = draw(sampler, batch), sampler.snapshot.ids_needed
        needed = [sample.shared.ids.flatten(), batch.target[batch.valid]]
        needed.append(torch.arange(due.start, due.stop, due.step, device=batch.target.device))
        if sample.rows is not None:
            needed.append(sample.rows.row_ids[sample.rows.row_expected_counts.isfinite()])
        return sample, torch.cat(needed).unique()


def _vectors(tower: Callable[[Tensor], Tensor], ids: Tensor, scorer: Scorer) -> Tensor:
    """Excluded ids get zeros: the tower may have nothing for them."""
    asked = ids if scorer.excluded is None else ids[~scorer.excludes(ids)]
    check_tensor("the tower's result", vectors := tower(asked))
    if vectors.shape != (shape := (len(asked), scorer.weight.shape[1])):
        raise ValueError(
            f"for {len(asked)} ids the tower must give shape {shape}, got {tuple(vectors.shape)}"
        )
    if len(asked) == len(ids):
        return vectors
    return vectors.new_zeros(len(ids), shape[1]).index_copy(
        0, torch.searchsorted(ids, asked), vectors
    )


def _learn(proposal: Proposal, batch: Batch, scorer: Scorer, ids: Tensor) -> None:
    if not is_a_repeat():
        with outside_selective_checkpointing():
            proposal._learn(batch, class_vectors(scorer, ids, proposal.num_classes))


def _uncompiled(function: Any) -> Any:
    """How many ids the tower gets depends on the draw."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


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
