"""A step, from the caller's tensors to the loss: check, draw, learn, loss.

The layer, ``functional``, ``patch`` and the shards all come here.
"""

import torch
from torch import Tensor

from ._core.batch import Batch, as_batch, lists_of
from ._core.candidates import Candidates
from ._core.checks import MOST_DRAWN, check_count, check_one_target
from ._core.scorer import Scorer
from ._core.sparsity import expect_sparse_gradients
from ._loss.objective import Objective, loss, shaped
from ._loss.statistics import LogProbs, statistics
from ._proposals.base import Proposal, check_proposal
from ._sampling.given import as_sample
from ._sampling.learning import draw_and_learn
from ._sampling.offsets import draw_for_step
from ._sampling.operator import traced_draw
from ._sampling.sample import Sample
from ._sampling.sampler import Scheme
from ._torch.private import break_graph, uncompiled


def sampled_loss(
    input: Tensor,
    target: Tensor,
    scorer: Scorer,
    objective: Objective,
    source: Proposal | Candidates,
    scheme: Scheme,
) -> Tensor:
    if objective.sparse and torch.compiler.is_compiling():
        break_graph("torch.compile has no sparse gradients: use sparse=False")
        return uncompiled(sampled_loss)(input, target, scorer, objective, source, scheme)
    batch, objective = checked(input, target, scorer, objective, scorer.weight.shape[0])
    if objective.sparse:
        expect_sparse_gradients(scorer)
    sample = draw(source, batch, scorer, scheme)
    return shaped(loss(batch, scorer, sample, objective), input, objective)


def exact_loss(input: Tensor, target: Tensor, scorer: Scorer, objective: Objective) -> Tensor:
    objective = objective._replace(estimator="css", remove_accidental_hits=None, sparse=False)
    batch, objective = checked(input, target, scorer, objective, scorer.weight.shape[0])
    return shaped(loss(batch, scorer, None, objective), input, objective)


def log_probs(
    input: Tensor, target: Tensor, scorer: Scorer, gradient_samples: int | None, ignore_index: int
) -> LogProbs:
    if torch.compiler.is_compiling():
        break_graph("log_probs runs uncompiled: use fullgraph=False")
        return uncompiled(log_probs)(input, target, scorer, gradient_samples, ignore_index)
    check_one_target(input, target)
    batch = as_batch(input, target, scorer, scorer.weight.shape[0], ignore_index)
    if gradient_samples is not None:
        check_count("gradient_samples", gradient_samples, MOST_DRAWN)
    values, _ = statistics(batch, scorer, draw_for_step(gradient_samples))
    return LogProbs._make(each.reshape(target.shape) for each in values)


def checked(
    input: Tensor, target: Tensor, scorer: Scorer, objective: Objective, num_classes: int
) -> tuple[Batch, Objective]:
    """The rows, and the objective with its ``exclude`` as one list for each."""
    batch = as_batch(input, target, scorer, num_classes, objective.ignore_index)
    if objective.exclude is not None:
        objective = objective._replace(exclude=lists_of(objective.exclude, input, num_classes))
    objective.check(num_classes)
    return batch, objective


def draw(source: Proposal | Candidates, batch: Batch, scorer: Scorer, scheme: Scheme) -> Sample:
    """A proposal also learns from the batch."""
    if isinstance(source, Candidates):
        return as_sample(source, batch, scorer)
    if not isinstance(source, Proposal):
        raise TypeError(f"candidates must be a Proposal or Candidates, got {type(source).__name__}")
    check_proposal(source, scorer.weight.shape[0])
    scheme.check(source)
    if torch.compiler.is_compiling() or batch.hidden.is_meta:
        return traced_draw(source, batch, scorer, scheme)
    return draw_and_learn(source, batch, scorer, scheme)
