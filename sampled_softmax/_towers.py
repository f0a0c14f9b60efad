"""The loss that draws classes and asks a tower for them. ``functional`` makes it public."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from . import _step
from ._core.batch import Batch, slots_of_lists
from ._core.checks import check_tensor, require
from ._core.scorer import Ids, Scorer, as_scorer, excluded_ids
from ._loss.objective import Objective, loss, shaped
from ._proposals.base import Proposal, check_proposal
from ._sampling.in_batch import draw_with_targets
from ._sampling.learning import Drawn, draw, learn
from ._sampling.sample import Sample
from ._sampling.sampler import Sampler, as_scheme
from ._sampling.sizes import count_kept
from ._torch.private import outside_selective_checkpointing, uncompiled


def tower_cross_entropy(
    input: Tensor,
    tower: Callable[[Tensor], Tensor],
    target: Tensor,
    proposal: Proposal,
    *,
    num_samples: int | str = "auto",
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
    exclude: Tensor | None = None,
    ignore_index: int = -100,
    reduction: str = "mean",
) -> Tensor:
    """The sampled loss, with the classes' vectors from ``tower``: ids (U,) to vectors (U, d).

    It draws from ``proposal``, which learns from the call, and calls the tower once, on the
    distinct ids that are needed, in order. Those include what ``Indexed`` or ``Adaptive`` learn
    from in this step, and never an excluded one.

    Args:
        input: the rows, (..., d).
        tower: computes the vectors of the classes whose ids it is given.
        target: class ids, (...), or (..., T) for several targets a row.
        proposal: where candidates come from. Keep one for all steps.
        in_batch_probs: (V,), each class's share of all training targets. With it the batch's other
            targets are negatives too, and every candidate is corrected for both ways of becoming
            one.

    The other options are ``SampledSoftmax``'s.

    Returns:
        The loss: a scalar, or (...) with ``reduction="none"``.

    Example:
        >>> import torch
        >>> from sampled_softmax import LearnedUnigram
        >>> features, mix = torch.randn(1000, 5), torch.nn.Linear(5, 8)
        >>> users, clicked, q = torch.randn(32, 8), torch.randint(1000, (32,)), LearnedUnigram(1000)
        >>> tower = lambda ids: mix(features[ids])
        >>> tower_cross_entropy(users, tower, clicked, q, num_samples=64).backward()
    """
    classes = getattr(proposal, "num_classes", 0)
    check_proposal(proposal, classes)
    check_tensor("input", input)
    if not callable(tower):
        raise TypeError(f"tower must be a function from ids to vectors, got {type(tower).__name__}")
    objective = Objective(
        estimator=estimator,
        remove_accidental_hits=remove_accidental_hits,
        reduction=reduction,
        ignore_index=ignore_index,
        gradient_samples=count_kept(gradient_samples, num_samples, classes),
        exclude=exclude,
    ).for_sampling(sampling)
    no_table = input.new_empty(0, input.shape[-1])
    scorer = as_scorer(
        no_table, None, temperature, normalize, softcap, excluded_ids(excluded, classes)
    )
    batch, objective = _step.checked(input, target, scorer, objective, classes)

    how: Callable[[Sampler, Batch], Sample] = Sampler.draw
    if in_batch_probs is not None:
        _check_in_batch(in_batch_probs, classes, estimator, sampling)
        how = partial(
            _draw_in_batch,
            probs=in_batch_probs,
            keeps_batch_hits=not remove_accidental_hits,
            keeps_drawn_hits=objective.formula().keeps_hits,
        )
        groups = proposal.clusters if groups is None else groups  # each gathers the whole batch
        objective = objective._replace(remove_accidental_hits=remove_accidental_hits or None)
    scheme = as_scheme(num_samples, sampling, groups, classes)
    scheme.check(proposal)

    # The tower runs between the draw and the learning, on ids whose number depends on the draw.
    drawn = uncompiled(draw)(proposal, batch, scorer, scheme, how)
    ids = uncompiled(_ids_needed)(batch, drawn)
    scorer = scorer._replace(weight=_vectors(tower, ids, scorer))
    uncompiled(learn)(proposal, drawn.seen, scorer, ids)
    return shaped(_loss_on_vectors(ids, batch, scorer, drawn.sample, objective), input, objective)


def _ids_needed(batch: Batch, drawn: Drawn) -> Tensor:
    """Distinct and sorted: the candidates', the targets', and those that the proposal will read."""
    due = drawn.ids_needed
    sample = drawn.sample
    with outside_selective_checkpointing():
        needed = [
            sample.shared.ids.flatten(),
            batch.target[batch.valid],
            torch.arange(due.start, due.stop, due.step, device=batch.target.device),
        ]
        if sample.rows is not None:
            needed.append(sample.rows.ids_in_use())
        ids: Tensor = torch.cat(needed).unique()
        return ids


def _vectors(tower: Callable[[Tensor], Tensor], ids: Tensor, scorer: Scorer) -> Tensor:
    """Excluded ids get zeros: the tower may have nothing for them."""
    asked = ids if scorer.excluded is None else ids[~scorer.excludes(ids)]
    vectors = tower(asked)
    check_tensor("the tower's result", vectors)
    shape = len(asked), scorer.weight.shape[1]
    if vectors.shape != shape:
        raise ValueError(
            f"for {len(asked)} ids the tower must give shape {shape}, got {tuple(vectors.shape)}"
        )
    if len(asked) == len(ids):
        return vectors
    places = torch.searchsorted(ids, asked)
    return vectors.new_zeros(len(ids), shape[1]).index_copy(0, places, vectors)


def _loss_on_vectors(
    ids: Tensor, batch: Batch, scorer: Scorer, sample: Sample, objective: Objective
) -> Tensor:
    """The scorer has the vectors of ``ids``, so each id becomes its place among them."""

    def places(of: Tensor) -> Tensor:  # what is not there is padding, or unused
        return torch.searchsorted(ids, of.contiguous()).clamp(max=len(ids) - 1)

    sample = Sample(
        shared=sample.shared._replace(ids=places(sample.shared.ids)),
        rows=None if sample.rows is None else sample.rows.renumbered(places),
    )
    if objective.exclude is not None:
        objective = objective._replace(exclude=slots_of_lists(objective.exclude, ids))
    batch = batch._replace(target=places(batch.target))
    return loss(batch, scorer._replace(excluded=None), sample, objective)


def _check_in_batch(probs: Tensor, size: int, estimator: str, sampling: str) -> None:
    check_tensor("in_batch_probs", probs)
    if probs.shape != (size,):
        raise ValueError(f"in_batch_probs must have shape ({size},), got {tuple(probs.shape)}")
    if estimator == "importance":
        raise ValueError("in_batch_probs does not work with estimator='importance'")
    if sampling == "unique":
        raise ValueError("in_batch_probs does not work with sampling='unique'")


def _draw_in_batch(sampler: Sampler, batch: Batch, probs: Tensor, **hits: bool) -> Sample:
    if batch.target.shape[1] > 1:
        raise ValueError("in_batch_probs does not work with several targets a row")
    probs = probs.to(batch.target.device)
    shares = probs[batch.target]
    message = "in_batch_probs must be probabilities, not counts or logs, and not 0 for a target"
    require((shares > 0) & (shares <= 1) | ~batch.valid, message)
    return draw_with_targets(sampler, batch, probs, **hits)
