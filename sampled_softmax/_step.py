"""A step, from the caller's tensors to the loss: check, draw, learn, loss.

The layer and ``functional`` both come here.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ._core.batch import Batch, as_batch, as_seen
from ._core.sample import Candidates, Sample
from ._core.scorer import Scorer
from ._core.sparsity import expect_sparse_gradients
from ._loss.objective import Objective, loss, shaped
from ._proposals.base import Proposal, check_proposal
from ._proposals.classes import class_vectors
from ._sampling.given import as_sample
from ._sampling.operator import as_operator
from ._sampling.replay import is_a_repeat, sampler_for_step
from ._sampling.sampler import Scheme
from ._torch.private import break_graph, outside_selective_checkpointing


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
        uncompiled: Callable[..., Tensor] = torch.compiler.disable(sampled_loss)
        return uncompiled(input, target, scorer, objective, source, scheme)
    batch = _check(input, target, scorer, objective)
    if isinstance(source, Proposal):
        sample = draw_and_learn(source, batch, scorer, scheme)
    elif isinstance(source, Candidates):
        sample = as_sample(source, batch, scorer)
    else:
        raise TypeError(f"candidates must be a Proposal or Candidates, got {type(source).__name__}")
    return shaped(loss(batch, scorer, sample, objective), input, objective)


def exact_loss(input: Tensor, target: Tensor, scorer: Scorer, objective: Objective) -> Tensor:
    exact = objective._replace(estimator="css", remove_accidental_hits=None, sparse=False)
    return shaped(loss(_check(input, target, scorer, exact), scorer, None, exact), input, exact)


def _check(input: Tensor, target: Tensor, scorer: Scorer, objective: Objective) -> Batch:
    batch = as_batch(input, target, scorer, scorer.weight.shape[0], objective.ignore_index)
    objective.check(scorer.weight.shape[0])
    if objective.sparse:
        expect_sparse_gradients(scorer)
    return batch


def draw_and_learn(proposal: Proposal, batch: Batch, scorer: Scorer, scheme: Scheme) -> Sample:
    check_proposal(proposal, scorer.weight.shape[0])
    scheme.check(proposal)
    has_no_values = torch.compiler.is_compiling() or batch.hidden.is_meta
    return (_as_operator if has_no_values else _draw_and_learn)(proposal, batch, scorer, scheme)


def _draw_and_learn(proposal: Proposal, batch: Batch, scorer: Scorer, scheme: Scheme) -> Sample:
    with outside_selective_checkpointing():
        batch = as_seen(batch, scorer) if proposal._reads_hidden else batch
        sample = sampler_for_step(proposal, batch, scheme, scorer.excluded).draw(batch)
        if not is_a_repeat():
            proposal._learn(batch, class_vectors(scorer))
    return sample


_as_operator = as_operator(_draw_and_learn)
