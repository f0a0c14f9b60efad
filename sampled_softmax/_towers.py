"""The loss that draws classes and asks a tower for them. ``functional`` makes it public."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from . import _step
from ._core.batch import Batch
from ._core.checks import check_tensor, require
from ._core.sample import Sample
from ._core.scorer import Ids, as_scorer, excluded_ids
from ._loss import Objective
from ._proposals.base import Proposal, check_proposal
from ._sampling.in_batch import draw_with_targets
from ._sampling.sampler import Sampler, as_scheme
from ._sampling.sizes import count_kept
from ._sampling.tower import Tower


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

    With ``in_batch_probs`` (V,), each class's share of all training targets, the batch's other
    targets are negatives too, and every candidate is corrected for both ways of becoming one.

    Example:
        >>> import torch
        >>> from sampled_softmax import LearnedUnigram
        >>> features, mix = torch.randn(1000, 5), torch.nn.Linear(5, 8)
        >>> users, clicked, q = torch.randn(32, 8), torch.randint(1000, (32,)), LearnedUnigram(1000)
        >>> tower = lambda ids: mix(features[ids])
        >>> tower_cross_entropy(users, tower, clicked, q, num_samples=64).backward()
    """
    check_proposal(proposal, size := getattr(proposal, "num_classes", 0))
    check_tensor("input", input)
    if not callable(tower):
        raise TypeError(f"tower must be a function from ids to vectors, got {type(tower).__name__}")
    objective = Objective(
        estimator,
        remove_accidental_hits,
        reduction=reduction,
        ignore_index=ignore_index,
        gradient_samples=count_kept(gradient_samples, num_samples, size),
        exclude=exclude,
    ).under(sampling)
    no_table = input.new_empty(0, input.shape[-1])
    scorer = as_scorer(
        no_table, None, temperature, normalize, softcap, excluded_ids(excluded, size)
    )
    draw = partial(Sampler.draw)
    if in_batch_probs is not None:
        objective.check(size)
        _check_in_batch(in_batch_probs, size, estimator, sampling)
        draw = partial(
            _draw_in_batch,
            probs=in_batch_probs,
            keeps_batch_hits=not remove_accidental_hits,
            keeps_drawn_hits=objective.rule().keeps_hits,
        )
        groups = proposal.clusters if groups is None else groups  # each gathers the whole batch
        objective = objective._replace(remove_accidental_hits=remove_accidental_hits or None)
    scheme, source = as_scheme(num_samples, sampling, groups, size), Tower(tower, size, draw)
    return _step.sampled_loss(input, target, scorer, objective, proposal, scheme, source)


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
    shares = (probs := probs.to(batch.target.device))[batch.target]
    message = "in_batch_probs must be probabilities, not counts or logs, and not 0 for a target"
    require((shares > 0) & (shares <= 1) | ~batch.valid, message)
    return draw_with_targets(sampler, batch, probs, **hits)
