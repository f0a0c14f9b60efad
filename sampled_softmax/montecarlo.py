"""Importance sampling in general: estimates of E_p[f] from draws of a proposal q, in log space.

A density ``p`` is a ``torch.distributions.Distribution``, or a function that gives its log. ``f``
and densities map n draws to n values. All arithmetic on them is in float64.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

__all__ = [
    "Estimate",
    "HeavyTailWarning",
    "cross_entropy_method",
    "effective_sample_size",
    "importance",
    "normalizer_ratio",
    "optimal_proposal",
    "pareto_k",
    "plain",
    "sample_mean",
    "self_normalized",
    "variance_reduction",
]

Function = Callable[[Tensor], Tensor]
Density = Distribution | Function
_HEAVY = 0.7  # the tail index above which no practical number of draws is enough


class Estimate(NamedTuple):
    """A Monte Carlo estimate, and how far it can be trusted.

    Attributes:
        value: the estimate.
        standard_error: its standard deviation, as estimated from the same draws.
        effective_sample_size: how many unweighted draws would be as good.
        pareto_k: the tail index of the weights, or −inf where there are none. Above 0.7, trust
            neither the value nor its standard error.
    """

    value: float
    standard_error: float
    effective_sample_size: float
    pareto_k: float = -math.inf


class HeavyTailWarning(UserWarning):
    """The weights are so heavy-tailed that an estimate and its standard error mean little."""


def sample_mean(values: Tensor | Sequence[float]) -> Estimate:
    """The mean of independent values, with its standard error.

    Args:
        values: (n,), at least two.

    Returns:
        An ``Estimate``.

    Example:
        >>> sample_mean([1.0, 3.0])[:2]
        (2.0, 1.0)
    """
    values = torch.as_tensor(values)
    if values.dim() != 1 or len(values) < 2:
        raise ValueError(f"expected a value for each of 2 or more draws, got {tuple(values.shape)}")
    values, n = values.detach().double(), len(values)
    return Estimate(float(values.mean()), float(values.std()) / math.sqrt(n), float(n))


def plain(f: Function, p: Distribution, n: int) -> Estimate:
    """The mean of f over n draws of p.

    Args:
        f: maps n draws to n values, (n,).
        p: the distribution to draw from.
        n: the number of draws.

    Returns:
        An ``Estimate`` of E_p[f].

    Example:
        >>> estimate = plain(torch.square, torch.distributions.Normal(0.0, 1.0), 10_000)
        >>> abs(estimate.value - 1) < 4 * estimate.standard_error
        True
    """
    return sample_mean(_values("f", f, _draws(p, n)))


def importance(
    f: Function, p: Density, q: Distribution, n: int, *, control_variate: bool = False
) -> Estimate:
    """The mean of w·f over n draws of q, with w = p/q.

    Args:
        f: maps n draws to n values, (n,).
        p: a distribution, or a function that gives its log density. It must be normalised.
        q: the distribution to draw from.
        n: the number of draws.
        control_variate: subtract the best multiple of w − 1, whose mean is 0 if q covers all of p.

    Returns:
        An ``Estimate`` of E_p[f].

    Example:
        >>> from torch.distributions import Normal
        >>> p, q = Normal(0.0, 1.0), Normal(0.0, 2.0)
        >>> round(importance(torch.square, p, q, 100_000).value, 1)
        1.0
    """
    x, log_w = _weighted_draws(p, q, n)
    values = _values("f", f, x)
    terms = values.sign() * (log_w + values.abs().log()).exp()
    terms = terms.where(log_w > -math.inf, 0.0)
    w = log_w.exp()
    if control_variate and w.var() > 0:
        terms = terms - torch.stack([terms, w]).cov()[0, 1] / w.var() * (w - 1)
    # Draws at which f is 0 add nothing, so their weights, however large, are no cause for doubt.
    return _with_weights(sample_mean(terms), log_w if control_variate else log_w[values != 0])


def self_normalized(
    f: Function, p: Density, q: Distribution, n: int, *, log_q: Function | None = None
) -> Estimate:
    """Σ w·f / Σ w over n draws of q, with w = p/q. Its bias falls as 1/n.

    Args:
        f: maps n draws to n values, (n,).
        p: a distribution, or a function that gives its log density. It need not be normalised.
        q: the distribution to draw from.
        n: the number of draws.
        log_q: q's log density, in place of ``q.log_prob``. It need not be normalised.

    Returns:
        An ``Estimate`` of E_p[f].

    Example:
        >>> q = torch.distributions.Normal(0.0, 2.0)
        >>> round(self_normalized(torch.square, lambda x: -x * x / 2, q, 100_000).value, 1)
        1.0
    """
    x, log_w = _weighted_draws(p, q, n, log_q)
    shares = log_w.softmax(0)
    values = _values("f", f, x).where(shares > 0, 0.0)
    value = shares @ values
    return _with_weights(
        Estimate(float(value), float((shares * (values - value)).norm()), n), log_w
    )


def normalizer_ratio(
    p: Density, q: Distribution, n: int, *, log_q: Function | None = None
) -> Estimate:
    """The log of Z_p / Z_q, the ratio of two densities' integrals, from the mean weight.

    Args:
        p: a distribution, or a function that gives its log density. It need not be normalised.
        q: the distribution to draw from.
        n: the number of draws.
        log_q: an unnormalised log density of q. Without it, Z_q is 1.

    Returns:
        An ``Estimate`` of log(Z_p / Z_q).

    Example:
        >>> q = torch.distributions.Normal(0.0, 2.0)
        >>> round(normalizer_ratio(lambda x: -x * x / 2, q, 100_000).value, 1)  # log √(2π)
        0.9
    """
    log_w = _weighted_draws(p, q, n, log_q)[1]
    mean = sample_mean((log_w - log_w.max()).exp())
    log_ratio = math.log(mean.value) + float(log_w.max())
    return _with_weights(Estimate(log_ratio, mean.standard_error / mean.value, n), log_w)


def variance_reduction(f: Function, p: Distribution, q: Density, n: int) -> Estimate:
    """How much variance ``importance`` with q would save over ``plain``, from n draws of p.

    Args:
        f: maps n draws to n values, (n,).
        p: the distribution to draw from.
        q: a distribution, or a function that gives its normalised log density.
        n: the number of draws.

    Returns:
        An ``Estimate`` of E_p[(1 − p/q) f²]. Divide it by a number of draws for the variance that
        is saved with that many. It is negative where q loses.

    Example:
        >>> from torch.distributions import Normal
        >>> p, q = Normal(0.0, 1.0), Normal(0.0, 2.0)
        >>> variance_reduction(torch.square, p, q, 100_000).value > 0
        True
    """
    x, log_q_over_p = _weighted_draws(q, p, n)
    squares = _values("f", f, x).square()
    terms = (-torch.expm1(-log_q_over_p) * squares).where(squares > 0, 0.0)
    return _with_weights(sample_mean(terms), (squares.log() - log_q_over_p)[squares > 0])


def optimal_proposal(log_p: Tensor, values: Tensor) -> Categorical:
    """The q ∝ p·|f| that gives ``importance`` its least variance on a finite set.

    Args:
        log_p: (..., n), the log-probabilities of the set's members.
        values: (..., n), f at each.

    Returns:
        q, over the members' positions.

    Example:
        >>> optimal_proposal(torch.zeros(2), torch.tensor([1.0, -3.0])).probs
        tensor([0.2500, 0.7500], dtype=torch.float64)
    """
    logits = log_p.double() + values.double().abs().log()
    if not logits.logsumexp(-1).isfinite().all():
        raise ValueError("p·|f| must be finite, and positive somewhere")
    return Categorical(logits=logits)


def cross_entropy_method(
    score: Function,
    p: Distribution,
    fit: Callable[[Tensor, Tensor], Distribution],
    n: int,
    *,
    threshold: float | None = None,
    elite: float = 0.1,
    rounds: int = 20,
) -> Distribution:
    """Fit a proposal to p·|f| by repeated weighted maximum likelihood, starting from p.

    Args:
        score: maps n draws to n values, (n,). It is f, unless there is a ``threshold``.
        p: the distribution whose expectation is wanted.
        fit: from draws and their weights (n,), which sum to 1, to the family's likeliest member.
        n: the number of draws in a round.
        threshold: makes f the rare event score ≥ threshold.
        elite: the share of each round's draws through which that event is approached.
        rounds: how many times to draw and fit.

    Returns:
        The last result of ``fit``.

    Example:
        >>> from torch.distributions import Normal
        >>> p, fit = Normal(0.0, 1.0), lambda x, w: Normal(w @ x.double(), 1.0)
        >>> q = cross_entropy_method(lambda x: x, p, fit, 10_000, threshold=5)
        >>> f"{importance(lambda x: x > 5, p, q, 100_000).value:.0e}"
        '3e-07'
    """
    if not 0 < elite < 1 or rounds < 1:
        raise ValueError(f"elite must be in (0, 1) and rounds at least 1, got {elite}, {rounds}")
    q = p
    level = threshold
    for _ in range(rounds):
        x, log_w = _weighted_draws(p, q, n)
        values = _values("score", score, x)
        if threshold is not None:
            level = min(threshold, float(values.kthvalue(max(1, int(n * (1 - elite)))).values))
            values = values >= level
        q = fit(x, optimal_proposal(log_w, values).probs)
    if level != threshold:
        raise RuntimeError(f"{rounds} rounds reached a score of {level:.4g}, short of {threshold}")
    return q


def effective_sample_size(log_weights: Tensor) -> Tensor:
    """(Σw)² / Σw²: how many unweighted draws would be as good as these weighted ones.

    Args:
        log_weights: (..., n).

    Returns:
        (...), in float64.

    Example:
        >>> effective_sample_size(torch.zeros(4)).item()
        4.0
    """
    return 1 / log_weights.double().softmax(-1).square().sum(-1)


def pareto_k(log_weights: Tensor) -> float:
    """The shape k of a generalised Pareto fit to the largest weights: 1/k moments are finite.

    This is the diagnostic of Pareto smoothed importance sampling (Vehtari et al.), with Zhang and
    Stephens's estimator.

    Args:
        log_weights: (n,).

    Returns:
        k. It is −inf if the largest weights are tied, as on a small finite set, and inf if fewer
        than 25 weights are positive.

    Example:
        >>> round(pareto_k(-torch.linspace(1e-5, 1, 100_000).log() / 2), 1)
        0.5
    """
    log_w = log_weights.detach().double().flatten().cpu()
    log_w = log_w[log_w > -math.inf]
    if len(log_w) < 25:
        return math.inf
    top = log_w.topk(math.ceil(min(len(log_w) / 5, 3 * math.sqrt(len(log_w)))) + 1).values.flip(0)
    excess = (top - top[-1]).exp() - (top[0] - top[-1]).exp()
    if top[-1] - top[0] < 1e-4 or int((top == top[-1]).sum()) > 4:
        return -math.inf
    excess = excess[top > top[0]]
    n = len(excess)
    if n <= 4 or excess[0] == 0:
        return math.inf
    # Average θ = −k/σ over a grid, each point weighted by its profile likelihood.
    size = 30 + math.isqrt(n)
    grid = 1 - (size / (torch.arange(size, dtype=torch.float64) + 0.5)).sqrt()
    thetas = 1 / excess[-1] + grid / (3 * excess[int(n / 4 + 0.5) - 1])
    shapes = torch.log1p(-thetas[:, None] * excess).mean(1)
    theta = (n * ((-thetas / shapes).log() - shapes - 1)).softmax(0) @ thetas
    return (float(torch.log1p(-theta * excess).sum()) + 10 * 0.5) / (n + 10)  # a weak prior at 0.5


def _draws(source: Distribution, n: int) -> Tensor:
    if n < 2:
        raise ValueError(f"n must be at least 2, got {n}")
    return source.sample(torch.Size([n]))


def _log_prob(density: Distribution, x: Tensor) -> Tensor:
    """−inf outside the support, where torch raises or extends the formula."""
    try:
        support = density.support
    except NotImplementedError:
        support = None
    if support is None:
        return density.log_prob(x)
    inside = support.check(x)
    if inside.dim() != 1 or inside.all():
        return density.log_prob(x)
    log_p = torch.full_like(inside, -math.inf, dtype=torch.float64)
    return log_p.masked_scatter_(inside, density.log_prob(x[inside]).double())


def _values(name: str, function: Density, x: Tensor) -> Tensor:
    values = _log_prob(function, x) if isinstance(function, Distribution) else function(x)
    if values.shape != x.shape[:1]:
        raise ValueError(f"{name} must give one value a draw, {len(x)}; got {tuple(values.shape)}")
    return values.detach().double()


def _weighted_draws(
    p: Density, q: Distribution, n: int, log_q: Function | None = None
) -> Sequence[Tensor]:
    x = _draws(q, n)
    log_w = _values("p", p, x) - _values("q", log_q or q, x)
    if not log_w.max().isfinite():
        raise ValueError("the weights p/q must be finite, and positive at some draw")
    return x, log_w


def _with_weights(estimate: Estimate, log_w: Tensor) -> Estimate:
    k = pareto_k(log_w)
    if not k <= _HEAVY:
        cause = "too few draws count" if k == math.inf else f"the weights' tail index is {k:.2f}"
        message = f"{cause}: trust neither the estimate nor its standard error"
        warnings.warn(message, HeavyTailWarning, stacklevel=3)
    size = float(effective_sample_size(log_w)) if len(log_w) else 0.0
    return estimate._replace(effective_sample_size=size, pareto_k=k)
