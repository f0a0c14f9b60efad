"""The layer's losses, on tensors that the caller owns.

They have no ``eval()``: a sampled loss always samples, so validate with the exact ones. N is the
number of rows, d their width and V the number of classes.
"""

import torch
from torch import Tensor

from . import _step
from ._core.batch import Batch
from ._core.candidates import Candidates
from ._core.checks import check_tensor
from ._core.scorer import Ids, Scorer, as_scorer, excluded_ids
from ._loss import Objective, ranking
from ._loss.divergence import divergence
from ._loss.statistics import LogProbs
from ._loss.vectors import in_batch_cross_entropy, two_tower_cross_entropy
from ._proposals import Proposal
from ._proposals.classes import Classes
from ._sampling.sampler import as_scheme
from ._sampling.sizes import count_kept
from ._towers import tower_cross_entropy

__all__ = [
    "Batch",
    "Candidates",
    "Classes",
    "LogProbs",
    "divergence",
    "exact_cross_entropy",
    "in_batch_cross_entropy",
    "log_probs",
    "rank",
    "sampled_cross_entropy",
    "topk",
    "tower_cross_entropy",
    "two_tower_cross_entropy",
]


def sampled_cross_entropy(
    input: Tensor,
    weight: Tensor,
    target: Tensor,
    candidates: Proposal | Candidates,
    *,
    bias: Tensor | None = None,
    num_samples: int | str = "auto",
    gradient_samples: int | None = None,
    estimator: str = "logq",
    sampling: str = "stratified",
    groups: int | None = None,
    remove_accidental_hits: bool | None = None,
    sparse: bool = False,
    temperature: float = 1.0,
    normalize: bool = False,
    softcap: float | None = None,
    excluded: Ids | None = None,
    exclude: Tensor | None = None,
    class_weight: Tensor | None = None,
    label_smoothing: float = 0.0,
    ignore_index: int = -100,
    reduction: str = "mean",
) -> Tensor:
    """The sampled loss, on ``Candidates`` that are given, or drawn from a ``Proposal``.

    Args:
        input: the rows, (..., d).
        weight: a vector for each class, (V, d).
        target: class ids, (...), or (..., T) for T targets that share a row equally.
        candidates: a proposal, which also learns from the call: keep one for all steps. Or a
            sample that you drew.
        bias: (V,), or None.
        num_samples, sampling, groups: how to draw from a proposal. With given candidates,
            ``sampling="iid"`` only makes ``"logq"`` keep accidental hits by default.
        exclude: (..., S), ids that leave each row's softmax, with negative entries for padding.

    The other options are ``SampledSoftmax``'s.

    Returns:
        The loss: a scalar, or (...) with ``reduction="none"``, in float32 or better.

    Example:
        >>> given = Candidates(torch.tensor([1, 3]), expected_counts=torch.tensor([0.4, 0.8]))
        >>> input, weight, target = torch.zeros(1, 2), torch.zeros(4, 2), torch.tensor([0])
        >>> sampled_cross_entropy(input, weight, target, given, estimator="css").exp()
        tensor(4.7500)
    """
    scorer = _scorer(weight, bias, temperature, normalize, softcap, excluded)
    objective = Objective(
        estimator=estimator,
        remove_accidental_hits=remove_accidental_hits,
        class_weight=class_weight,
        label_smoothing=label_smoothing,
        reduction=reduction,
        sparse=sparse,
        ignore_index=ignore_index,
        gradient_samples=count_kept(gradient_samples, num_samples, weight.shape[0]),
        exclude=exclude,
    ).for_sampling(sampling)
    scheme = as_scheme(num_samples, sampling, groups, weight.shape[0])
    return _step.sampled_loss(input, target, scorer, objective, candidates, scheme)


def exact_cross_entropy(
    input: Tensor,
    weight: Tensor,
    target: Tensor,
    *,
    bias: Tensor | None = None,
    temperature: float = 1.0,
    normalize: bool = False,
    softcap: float | None = None,
    excluded: Ids | None = None,
    exclude: Tensor | None = None,
    class_weight: Tensor | None = None,
    label_smoothing: float = 0.0,
    ignore_index: int = -100,
    reduction: str = "mean",
) -> Tensor:
    """``F.cross_entropy(F.linear(input, weight, bias) / temperature, target)`` in bounded memory.

    Args:
        input: the rows, (..., d).
        weight: a vector for each class, (V, d).
        target: class ids, (...), or (..., T) for T targets that share a row equally.
        bias: (V,), or None.
        exclude: (..., S), ids that leave each row's softmax, with negative entries for padding.

    The other options are ``SampledSoftmax``'s.

    Returns:
        The loss: a scalar, or (...) with ``reduction="none"``, in float32 or better.

    Example:
        >>> exact_cross_entropy(torch.zeros(1, 2), torch.zeros(8, 2), torch.tensor([0])).exp()
        tensor(8.)
    """
    scorer = _scorer(weight, bias, temperature, normalize, softcap, excluded)
    objective = Objective(
        class_weight=class_weight,
        label_smoothing=label_smoothing,
        reduction=reduction,
        ignore_index=ignore_index,
        exclude=exclude,
    )
    return _step.exact_loss(input, target, scorer, objective)


def log_probs(
    input: Tensor,
    weight: Tensor,
    target: Tensor,
    *,
    bias: Tensor | None = None,
    gradient_samples: int | None = None,
    temperature: float = 1.0,
    normalize: bool = False,
    softcap: float | None = None,
    excluded: Ids | None = None,
    ignore_index: int = -100,
) -> LogProbs:
    """Each row's exact log-probability, log-sum-exp, entropy and argmax, in bounded memory.

    Every row is scored against every class, once.

    Args:
        input: the rows, (..., d).
        weight: a vector for each class, (V, d).
        target: class ids, (...).
        bias: (V,), or None.
        gradient_samples: k. With it, k sampled classes a row carry the gradient, which is then
            unbiased for any function of the results and needs no further product. 256 is enough for
            DPO and GRPO. Without it the gradient is exact.

    The other options are ``SampledSoftmax``'s.

    Returns:
        ``LogProbs(log_probs, logsumexp, entropy, argmax)``, each (...).

    Example:
        >>> weight = torch.tensor([[0.0], [2.0], [1.0]])
        >>> found = log_probs(torch.ones(2, 1), weight, torch.tensor([1, -100]))
        >>> found.log_probs, found.argmax
        (tensor([-0.4076,  0.0000]), tensor([1, 1]))
    """
    scorer = _scorer(weight, bias, temperature, normalize, softcap, excluded)
    return _step.log_probs(input, target, scorer, gradient_samples, ignore_index)


def topk(
    input: Tensor,
    weight: Tensor,
    k: int,
    *,
    bias: Tensor | None = None,
    temperature: float = 1.0,
    normalize: bool = False,
    softcap: float | None = None,
    excluded: Ids | None = None,
    exclude: Tensor | None = None,
    among: Ids | None = None,
    log_probs: bool = True,
) -> torch.return_types.topk:
    """Exact log-probabilities and ids of the k likeliest classes, in bounded memory.

    Args:
        input: the rows, (..., d).
        weight: a vector for each class, (V, d).
        k: how many classes to give for each row.
        bias: (V,), or None.
        exclude: (..., S), ids that each row must not get, with negative entries for padding.
        among: (C,), the ids to choose from.
        log_probs: if False, the values are logits, and only the classes in ``among`` are
            scored. A log-probability needs all V.

    The other options are ``SampledSoftmax``'s.

    Returns:
        ``values`` and ``indices``, (..., k) each, without a gradient. If fewer than k classes
        remain, the rest are −inf with id −1.

    Example:
        >>> topk(torch.tensor([1.0]), torch.tensor([[0.0], [2.0], [1.0]]), k=2).values
        tensor([-0.4076, -1.4076])
    """
    scorer = _scorer(weight, bias, temperature, normalize, softcap, excluded)
    return ranking.topk(input, scorer, k, exclude, among, log_probs)


def rank(
    input: Tensor,
    weight: Tensor,
    target: Tensor,
    *,
    bias: Tensor | None = None,
    temperature: float = 1.0,
    normalize: bool = False,
    softcap: float | None = None,
    excluded: Ids | None = None,
    exclude: Tensor | None = None,
    ignore_index: int = -100,
) -> Tensor:
    """How many other classes score at least as high as the target, so 0 is the best.

    Args:
        input: the rows, (..., d).
        weight: a vector for each class, (V, d).
        target: class ids, (...).
        bias: (V,), or None.
        exclude: (..., S), ids that are not counted, with negative entries for padding.

    The other options are ``SampledSoftmax``'s.

    Returns:
        (...), integers. An ignored target gets V.

    Example:
        >>> rank(torch.tensor([1.0]), torch.tensor([[0.0], [2.0], [1.0]]), torch.tensor(2))
        tensor(1)
    """
    scorer = _scorer(weight, bias, temperature, normalize, softcap, excluded)
    return ranking.rank(input, target, scorer, exclude, ignore_index)


def _scorer(
    weight: Tensor,
    bias: Tensor | None,
    temperature: float,
    normalize: bool,
    softcap: float | None,
    excluded: Ids | None,
) -> Scorer:
    check_tensor("weight", weight)
    ids = excluded_ids(excluded, weight.shape[0]) if weight.dim() else None
    return as_scorer(weight, bias, temperature, normalize, softcap, ids)
