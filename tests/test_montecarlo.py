import json
import math
from pathlib import Path

import pytest
import torch
from reference import assert_mean
from torch.distributions import Categorical, Distribution, Exponential, Normal, Uniform

from sampled_softmax import montecarlo as mc

pytestmark = pytest.mark.filterwarnings("error")
UNIT = Uniform(torch.tensor(0.0).double(), 1.0)


def circle(x):
    return 4 * (1 - x**2).sqrt()


class Ramp(Distribution):
    """The density 1 + a − 2ax on [0, 1]."""

    def __init__(self, a):
        super().__init__(validate_args=False)
        self.a = a

    def sample(self, shape):
        a = self.a
        return (1 + a - ((1 + a) ** 2 - 4 * a * UNIT.sample(shape)).sqrt()) / (2 * a)

    def log_prob(self, x):
        return (1 + self.a - 2 * self.a * x).log()


def agrees(estimate, truth):
    return abs(estimate.value - truth) < 4 * estimate.standard_error


@pytest.mark.parametrize(
    "q, variance, spread", [(UNIT, 0.797, 0.01), (Ramp(1 / 3), 0.224, 0.01), (Ramp(1), 2.13, 0.15)]
)
def test_pi(q, variance, spread):
    n = 400_000  # under 2 − 2x the fourth moment is infinite, so the variance settles slowly
    estimate = mc.plain(circle, q, n) if q is UNIT else mc.importance(circle, UNIT, q, n)
    assert agrees(estimate, math.pi)
    assert n * estimate.standard_error**2 == pytest.approx(variance, rel=spread)
    assert agrees(mc.variance_reduction(circle, UNIT, q, n), 0.79707 - variance) or q is UNIT


def test_the_weights_as_a_control_variate():
    without = mc.importance(circle, UNIT, Ramp(0.2), 50_000)
    controlled = mc.importance(circle, UNIT, Ramp(0.2), 50_000, control_variate=True)
    assert agrees(controlled, math.pi) and controlled.standard_error < 0.8 * without.standard_error


def test_a_proposal_wider_than_the_support():
    assert agrees(mc.importance(torch.sqrt, UNIT, Normal(0.5, 1.0), 20_000), 2 / 3)


def test_the_optimal_proposal_has_no_variance():
    p, f = Categorical(torch.tensor([0.5, 0.3, 0.15, 0.05]).double()), torch.tensor([0, 1.0, 4, 30])
    estimate = mc.importance(lambda x: f[x], p, mc.optimal_proposal(p.logits, f), 1000)
    assert estimate.value == pytest.approx(2.4) and estimate.standard_error < 1e-9


@pytest.mark.parametrize("n", [25, 100])
def test_the_self_normalised_bias_falls_as_one_over_n(n):
    """The bias is −E_q[w²(f − μ)] / n + O(1/n²). Here w is 1.6 or 0.4, and μ is 0.8."""

    class Balanced(Categorical):  # enumerates the number of ones, in place of drawing it
        def sample(self, shape):
            return (torch.arange(n) < ones).long()

    q, mean = Balanced(torch.ones(2)), 0.0
    for ones in range(n + 1):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(mc, "_HEAVY", math.inf)
            estimate = mc.self_normalized(
                lambda x: x, lambda x: 900 + x.double() * math.log(4), q, n
            )
        mean += math.comb(n, ones) / 2**n * estimate.value
    assert n * (mean - 0.8) == pytest.approx(-0.192, rel=2 / n)


def test_unnormalised_densities():
    q, options = Normal(0.0, 2.0), {"log_q": lambda x: -(x.double() ** 2) / 8 - 700}

    def log_p(x):
        return 800 - (x.double() - 1) ** 2 / 2

    assert agrees(mc.normalizer_ratio(log_p, q, 50_000, **options), 1500 - math.log(2))
    estimates = [mc.self_normalized(torch.square, log_p, q, 1000, **options) for _ in range(300)]
    assert_mean(torch.tensor([(e.value - 2) / e.standard_error for e in estimates]) ** 2, 1)
    second_moment = 4 / math.sqrt(7) * math.exp(1 / 7)
    assert estimates[0].effective_sample_size == pytest.approx(1000 / second_moment, rel=0.1)


def test_the_cross_entropy_method_finds_a_rare_event():
    def fit(x, weights):
        return Normal(weights @ x.double(), 1.0)

    p = Normal(0.0, 1.0)
    q = mc.cross_entropy_method(lambda x: x, p, fit, 5000, threshold=5)
    assert mc.importance(lambda x: x > 5, p, q, 100_000).value == pytest.approx(2.87e-7, rel=0.05)
    assert mc.cross_entropy_method(torch.exp, p, fit, 20_000).mean == pytest.approx(1, abs=0.03)
    with pytest.raises(RuntimeError, match="short of 50"):
        mc.cross_entropy_method(lambda x: x, p, fit, 100, threshold=50, rounds=2)


def test_drawing_examples_by_gradient_norm_lowers_variance():
    features = torch.randn(500, 3) * torch.randn(500, 1).exp()
    gradients = (features @ torch.ones(3) - torch.randn(500))[:, None] * features  # least squares
    p = Categorical(torch.ones(500))
    q, variances = mc.optimal_proposal(p.logits, gradients.norm(dim=1)), torch.zeros(2)
    for column in gradients.T:
        estimates = mc.plain(column.take, p, 50_000), mc.importance(column.take, p, q, 50_000)
        assert all(agrees(each, column.mean()) for each in estimates)
        variances += torch.tensor([each.standard_error**2 for each in estimates])
    assert variances[1] < 0.2 * variances[0]


def test_heavy_tails_warn():
    with pytest.warns(mc.HeavyTailWarning, match="tail index"):
        estimate = mc.importance(torch.ones_like, Exponential(1.0), Exponential(10.0), 200_000)
    assert estimate.pareto_k == pytest.approx(0.9, abs=0.15)


def test_the_tail_index_is_arvizs():
    cases = json.loads((Path(__file__).parent / "data" / "arviz.json").read_text())["cases"]
    ours = [mc.pareto_k(torch.tensor(case["log_weights"], dtype=torch.float64)) for case in cases]
    assert len(ours) > 3 and ours == pytest.approx([case["k"] for case in cases], abs=1e-6)
