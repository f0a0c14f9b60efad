"""The layer's losses, on tensors that the caller owns.

Everywhere ``input`` is (..., d), ``weight`` (V, d) and ``bias`` (V,). ``target`` is (...), or
(..., T) for several targets a row. Options mean what they do in ``SampledSoftmax``.
"""

import torch
from torch import Tensor

from . import _loss
from ._batch import Batch, Classes, as_batch, as_classes
from ._checks import check_features, class_ids, require
from ._groups import slots_of
from ._loss import Objective, ranking
from ._proposals import Proposal
from ._sampling import Candidates, draw_and_learn, standardised
from ._sparsity import expect_sparse_gradients

__all__ = [
    "Batch",
    "Candidates",
    "Classes",
    "exact_cross_entropy",
    "in_batch_cross_entropy",
    "sampled_cross_entropy",
    "topk",
    "two_tower_cross_entropy",
]


def sampled_cross_entropy(
    input: Tensor,
    weight: Tensor,
    target: Tensor,
    candidates: Proposal | Candidates,
    *,
    bias: Tensor | None = None,
    num_samples: int = 512,
    estimator: str = "logq",
    sampling: str = "stratified",
    groups: int | None = None,
    remove_accidental_hits: bool | None = None,
    sparse: bool = False,
    temperature: float = 1.0,
    class_weight: Tensor | None = None,
    label_smoothing: float = 0.0,
    ignore_index: int = -100,
    reduction: str = "mean",
) -> Tensor:
    """The sampled loss, on ``Candidates`` that are given, or drawn from a ``Proposal``.

    A proposal that learns takes the call as a training step. ``num_samples``, ``sampling`` and
    ``groups`` describe the draw; with given candidates, ``sampling="iid"`` only makes ``"logq"``
    keep accidental hits by default.

    Example:
        >>> given = Candidates(torch.tensor([1, 3]), expected_counts=torch.tensor([0.4, 0.8]))
        >>> input, weight, target = torch.zeros(1, 2), torch.zeros(4, 2), torch.tensor([0])
        >>> sampled_cross_entropy(input, weight, target, given, estimator="css").exp()
        tensor(4.7500)
    """
    classes = as_classes(weight, bias, temperature)
    batch = as_batch(input, target, weight.shape[1], weight.shape[0], ignore_index)
    objective = Objective(
        estimator, remove_accidental_hits, class_weight, label_smoothing, reduction, sparse
    ).under(sampling)
    objective.check(weight.shape[0])
    step = _sampled_loss
    if sparse and torch.compiler.is_compiling():
        torch._dynamo.graph_break(msg="torch.compile has no sparse gradients: use sparse=False")
        step = torch.compiler.disable(step)
    loss = step(batch, classes, candidates, objective, (num_samples, sampling, groups))
    return _shaped(loss, input, reduction)


def _sampled_loss(
    batch: Batch,
    classes: Classes,
    candidates: Proposal | Candidates,
    objective: Objective,
    draw: tuple[int, str, int | None],
) -> Tensor:
    if objective.sparse:
        expect_sparse_gradients(classes)
    if isinstance(candidates, Candidates):
        drawn = standardised(candidates, batch, classes.weight.shape[0])
    elif isinstance(candidates, Proposal):
        drawn = draw_and_learn(candidates, batch, classes, *draw)
    else:
        kind = type(candidates).__name__
        raise TypeError(f"candidates must be a Proposal or Candidates, got {kind}")
    return _loss.loss(batch, classes, drawn, objective)


def exact_cross_entropy(
    input: Tensor,
    weight: Tensor,
    target: Tensor,
    *,
    bias: Tensor | None = None,
    temperature: float = 1.0,
    class_weight: Tensor | None = None,
    label_smoothing: float = 0.0,
    ignore_index: int = -100,
    reduction: str = "mean",
) -> Tensor:
    """``F.cross_entropy(F.linear(input, weight, bias) / temperature, target)`` in bounded memory.

    Example:
        >>> exact_cross_entropy(torch.zeros(1, 2), torch.zeros(8, 2), torch.tensor([0])).exp()
        tensor(8.)
    """
    classes = as_classes(weight, bias, temperature)
    batch = as_batch(input, target, weight.shape[1], weight.shape[0], ignore_index)
    objective = Objective("css", None, class_weight, label_smoothing, reduction)
    objective.check(weight.shape[0])
    return _shaped(_loss.loss(batch, classes, None, objective), input, reduction)


def topk(
    input: Tensor, weight: Tensor, k: int, *, bias: Tensor | None = None, temperature: float = 1.0
) -> torch.return_types.topk:
    """Exact log-probabilities and ids of the k likeliest classes, each (..., k). No gradient.

    Example:
        >>> topk(torch.tensor([1.0]), torch.tensor([[0.0], [2.0], [1.0]]), k=2).values
        tensor([-0.4076, -1.4076])
    """
    classes = as_classes(weight, bias, temperature)
    check_features(input, weight.shape[1])
    ranking.check_k(k, weight.shape[0])
    best, ids, log_z = ranking.top_logits(input.reshape(-1, weight.shape[1]), classes, k)
    return ranking.as_topk(best - log_z, ids, input)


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
    reduction: str = "mean",
) -> Tensor:
    """The sampled loss when a second tower computes the classes' vectors.

    ``input`` and ``target_vectors`` are (N, d), ``target`` (N,) and ``candidate_vectors`` (m, d),
    one for each of ``candidates.ids``. Ids only tell which items are the same, and may be any
    integers. The first candidate with an id stands for all that share it.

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
    batch = Batch(input, target, torch.ones_like(target, dtype=torch.bool))
    objective = Objective(estimator, remove_accidental_hits, reduction=reduction)
    objective.check(1)
    # The vectors become a table, the candidates' in the order of their ids and then the targets'.
    drawn, m = standardised(candidates, batch, None), len(candidate_vectors)
    table = torch.cat([candidate_vectors[candidates.ids.argsort(stable=True)], target_vectors])
    rows = torch.arange(len(table), device=table.device)
    return _loss.loss(
        batch._replace(target=rows[m:, None]),
        as_classes(table, None, temperature),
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
    reduction: str = "mean",
) -> Tensor:
    """``two_tower_cross_entropy`` with the batch's other targets as each row's negatives.

    ``target_probs`` (N,) is each target's share of all training targets. It corrects for popular
    items being negatives more often. Other rows with the row's own id are masked.

    Example:
        >>> vectors, ids = torch.zeros(3, 2), torch.tensor([5, 5, 8])
        >>> probs = torch.tensor([0.2, 0.2, 0.1])
        >>> in_batch_cross_entropy(vectors, vectors, ids, probs, reduction="none").exp()
        tensor([3., 3., 2.])
    """
    if target_probs.shape != target.shape:
        shapes = f"{tuple(target.shape)}, got {tuple(target_probs.shape)}"
        raise ValueError(f"target_probs must have the shape of target, {shapes}")
    require(target_probs > 0, "target_probs must be positive: probabilities, not their logs")
    expected = target_probs * len(target)
    return two_tower_cross_entropy(
        input,
        target_vectors,
        target,
        target_vectors,
        Candidates(target, expected, expected),
        temperature=temperature,
        reduction=reduction,
    )


def _shaped(loss: Tensor, input: Tensor, reduction: str) -> Tensor:
    return loss.reshape(input.shape[:-1]) if reduction == "none" else loss
