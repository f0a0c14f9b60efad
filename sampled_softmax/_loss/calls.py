"""From a caller's tensors to a loss: what the layer and ``functional`` share."""

import torch
from torch import Tensor

from .._batch import Batch, as_batch, refuse_excluded
from .._proposals import Proposal
from .._sampling import Candidates, Scheme, draw_and_learn, standardised
from .._scorer import Scorer
from .._sparsity import expect_sparse_gradients
from .objective import Objective, loss


def sampled_loss(
    input: Tensor,
    target: Tensor,
    scorer: Scorer,
    objective: Objective,
    ignore_index: int,
    candidates: Proposal | Candidates,
    scheme: Scheme,
) -> Tensor:
    batch, step = _batch(input, target, scorer, objective, ignore_index), _step
    if objective.sparse and torch.compiler.is_compiling():
        torch._dynamo.graph_break(msg="torch.compile has no sparse gradients: use sparse=False")
        step = torch.compiler.disable(step)
    return shaped(step(batch, scorer, objective, candidates, scheme), input, objective)


def exact_loss(
    input: Tensor, target: Tensor, scorer: Scorer, objective: Objective, ignore_index: int
) -> Tensor:
    exact = objective._replace(estimator="css", remove_accidental_hits=None, sparse=False)
    batch = _batch(input, target, scorer, exact, ignore_index)
    return shaped(loss(batch, scorer, None, exact), input, exact)


def shaped(losses: Tensor, input: Tensor, objective: Objective) -> Tensor:
    return losses.reshape(input.shape[:-1]) if objective.reduction == "none" else losses


def _batch(
    input: Tensor, target: Tensor, scorer: Scorer, objective: Objective, ignore_index: int
) -> Batch:
    size, d = scorer.weight.shape
    batch = as_batch(input, target, d, size, ignore_index)
    objective.check(size)
    refuse_excluded(batch, scorer)
    return batch


def _step(
    batch: Batch,
    scorer: Scorer,
    objective: Objective,
    candidates: Proposal | Candidates,
    scheme: Scheme,
) -> Tensor:
    if objective.sparse:
        expect_sparse_gradients(scorer)
    if isinstance(candidates, Candidates):
        sample = standardised(candidates, batch, scorer)
    elif isinstance(candidates, Proposal):
        sample = draw_and_learn(candidates, batch, scorer, scheme)
    else:
        kind = type(candidates).__name__
        raise TypeError(f"candidates must be a Proposal or Candidates, got {kind}")
    return loss(batch, scorer, sample, objective)
