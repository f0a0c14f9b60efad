"""A proposal's part of a step: it gives a sample, and then learns from the step's targets."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._core.batch import Batch
from .._core.scorer import Scorer
from .._proposals.base import Proposal
from .._proposals.classes import as_classes
from .._torch.private import outside_selective_checkpointing
from .checkpointing import is_a_repeat, sampler_for_step
from .host import batch_for, sample_for, scorer_for
from .sample import Sample
from .sampler import Sampler, Scheme


class Drawn(NamedTuple):
    sample: Sample
    seen: Batch  # the rows as the proposal sees them
    ids_needed: range  # whose vectors it will learn from


def draw_and_learn(proposal: Proposal, batch: Batch, scorer: Scorer, scheme: Scheme) -> Sample:
    drawn = draw(proposal, batch, scorer, scheme)
    learn(proposal, drawn.seen, scorer)
    return drawn.sample


def draw(
    proposal: Proposal,
    batch: Batch,
    scorer: Scorer,
    scheme: Scheme,
    how: Callable[[Sampler, Batch], Sample] = Sampler.draw,
) -> Drawn:
    with outside_selective_checkpointing():
        seen = batch_for(proposal, batch, scorer)
        sampler = sampler_for_step(proposal, seen, scheme, scorer.excluded)
        sample = sample_for(batch, how(sampler, seen))
    return Drawn(sample=sample, seen=seen, ids_needed=sampler.snapshot.ids_needed)


def learn(proposal: Proposal, seen: Batch, scorer: Scorer, tower_ids: Tensor | None = None) -> None:
    """With ``tower_ids``, the scorer has only their vectors."""
    if is_a_repeat():
        return
    with outside_selective_checkpointing():
        if tower_ids is not None:
            tower_ids = tower_ids.to(seen.target.device)
        classes = as_classes(scorer_for(proposal, scorer), tower_ids, proposal.num_classes)
        proposal._learn(seen, classes)
