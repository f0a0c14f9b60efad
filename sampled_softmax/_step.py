"""A step, from the caller's tensors to the loss: check, draw, learn, loss.

The layer, ``functional``, ``patch``, the towers and the shards all come here.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._core.batch import Batch, as_batch, lists_of
from ._core.checks import MOST_DRAWN, check_count, check_one_target
from ._core.groups import slots_of
from ._core.sample import Candidates, Sample
from ._core.scorer import Scorer
from ._core.sparsity import expect_sparse_gradients
from ._kernels.records import Problem
from ._loss.objective import Objective, loss, shaped
from ._loss.statistics import LogProbs, statistics
from ._proposals.base import Proposal, check_proposal
from ._proposals.classes import class_vectors
from ._sampling.given import as_sample
from ._sampling.host import batch_for, sample_for, scorer_for
from ._sampling.offsets import draw_for_step
from ._sampling.operator import as_operator
from ._sampling.replay import is_a_repeat, sampler_for_step
from ._sampling.sampler import Sampler, Scheme
from ._sampling.tower import Tower, as_table, ids_needed
from ._torch.private import break_graph, outside_selective_checkpointing


def sampled_loss(
    input: Tensor,
    target: Tensor,
    scorer: Scorer,
    objective: Objective,
    source: Proposal | Candidates,
    scheme: Scheme,
    tower: Tower | None = None,
) -> Tensor:
    if objective.sparse and torch.compiler.is_compiling():
        break_graph("torch.compile has no sparse gradients: use sparse=False")
        uncompiled: Callable[..., Tensor] = torch.compiler.disable(sampled_loss)
        return uncompiled(input, target, scorer, objective, source, scheme)
    size = scorer.weight.shape[0] if tower is None else tower.num_classes
    batch = as_batch(input, target, scorer, size, objective.ignore_index)
    if objective.exclude is not None:
        objective = objective._replace(exclude=lists_of(objective.exclude, input, size))
    if objective.sparse:
        expect_sparse_gradients(scorer)
    problem = sampled_problem(batch, scorer, objective, source, scheme, tower)
    return shaped(loss(problem, objective), input, objective)


def exact_loss(input: Tensor, target: Tensor, scorer: Scorer, objective: Objective) -> Tensor:
    exact = objective._replace(estimator="css", remove_accidental_hits=None, sparse=False)
    batch = as_batch(input, target, scorer, size := scorer.weight.shape[0], exact.ignore_index)
    exact = exact._replace(exclude=lists_of(exact.exclude, input, size))
    exact.check(size)
    return shaped(loss(exact.problem(batch, scorer, None), exact), input, exact)


def log_probs(
    input: Tensor, target: Tensor, scorer: Scorer, k: int | None, ignore_index: int
) -> LogProbs:
    if torch.compiler.is_compiling():
        break_graph("log_probs runs uncompiled: use fullgraph=False")
        return _uncompiled(log_probs)(input, target, scorer, k, ignore_index)  # type: ignore[no-any-return]
    check_one_target(input, target)
    batch = as_batch(input, target, scorer, scorer.weight.shape[0], ignore_index)
    if k is not None:
        check_count("gradient_samples", k, MOST_DRAWN)
    values, _ = statistics(batch, scorer, draw_for_step(k))
    return LogProbs._make(each.reshape(target.shape) for each in values)


def sampled_problem(
    batch: Batch,
    scorer: Scorer,
    objective: Objective,
    source: Proposal | Candidates,
    scheme: Scheme,
    tower: Tower | None = None,
) -> Problem:
    """All of a step but its loss. With a tower, the scorer has no table yet."""
    objective.check(size := scorer.weight.shape[0] if tower is None else tower.num_classes)
    if isinstance(source, Candidates):
        return objective.problem(batch, scorer, as_sample(source, batch, scorer))
    if not isinstance(source, Proposal):
        raise TypeError(f"candidates must be a Proposal or Candidates, got {type(source).__name__}")
    check_proposal(source, size)
    scheme.check(source)
    if tower is None:
        has_no_values = torch.compiler.is_compiling() or batch.hidden.is_meta
        sample = (_as_operator if has_no_values else _draw_and_learn)(source, batch, scorer, scheme)
        return objective.problem(batch, scorer, sample)

    # The tower runs between the draw and the learning, on ids whose number depends on the draw.
    sample, seen, due = _uncompiled(_draw)(source, batch, scorer, scheme, tower.draw)
    ids = _uncompiled(ids_needed)(batch, sample, due)
    scorer = scorer._replace(weight=tower.vectors(ids, scorer))
    _uncompiled(_learn)(source, seen, scorer, ids)
    if (lists := objective.exclude) is not None:
        objective = objective._replace(
            exclude=slots_of(lists.reshape(1, -1), ids[None]).view(lists.shape)
        )
    return objective.problem(*as_table(ids, batch, scorer, sample))


def _draw_and_learn(proposal: Proposal, batch: Batch, scorer: Scorer, scheme: Scheme) -> Sample:
    sample, seen, _ = _draw(proposal, batch, scorer, scheme, Sampler.draw)
    _learn(proposal, seen, scorer, None)
    return sample


def _draw(
    proposal: Proposal, batch: Batch, scorer: Scorer, scheme: Scheme, draw: Callable[..., Sample]
) -> tuple[Sample, Batch, range]:
    """The sample, the rows as the proposal sees them, and the ids that it will learn from."""
    with outside_selective_checkpointing():
        seen = batch_for(proposal, batch, scorer)
        sampler = sampler_for_step(proposal, seen, scheme, scorer.excluded)
        return (
            sample_for(batch, draw(sampler, seen)),
            seen,
            sampler.snapshot.ids_needed,
        )


def _learn(proposal: Proposal, seen: Batch, scorer: Scorer, held: Tensor | None) -> None:
    if not is_a_repeat():
        with outside_selective_checkpointing():
            held = None if held is None else held.to(seen.target.device)
            classes = class_vectors(scorer_for(proposal, scorer), held, proposal.num_classes)
            proposal._learn(seen, classes)


def _uncompiled(function: Any) -> Any:
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


_as_operator = as_operator(_draw_and_learn)
