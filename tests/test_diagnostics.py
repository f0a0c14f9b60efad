import copy
import itertools

import pytest
import torch
import torch.nn.functional as F
from reference import row_losses
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax, Unigram
from sampled_softmax.diagnostics import gradient_error
from sampled_softmax.functional import Candidates

Q = torch.tensor([0.1, 0.2, 0.3, 0.4], dtype=torch.float64)


def tiny(**options):
    head = SampledSoftmax(2, 4, 2, proposal=Unigram(Q, power=1), dtype=torch.float64, **options)
    return head, torch.randn(3, 2, dtype=torch.float64, requires_grad=True), torch.tensor([0, 3, 1])


def agrees(estimate, truth):
    return abs(estimate.value - truth) < 4 * estimate.standard_error < 0.5 * abs(truth)


@pytest.mark.parametrize("estimator", ["importance", "css"])
def test_against_every_possible_sample(estimator):
    head, input, target = tiny(estimator=estimator, sampling="iid", groups=1)
    pairs = torch.tensor(list(itertools.product(range(4), repeat=2)))
    chances, logits = Q[pairs].prod(1), head.logits(input)
    losses = [
        row_losses(input, head.weight, head.bias, target, Candidates(ids, 2 * Q[ids]), estimator)
        for ids in pairs
    ]
    report = gradient_error(head, input, target, draws=2000)
    for measured, leaf in ((report.hidden, input), (report.weight, head.weight)):
        exact, *sampled = (
            torch.autograd.grad(loss.mean(), leaf, retain_graph=True)[0].flatten()
            for loss in (F.cross_entropy(logits, target), *losses)
        )
        errors = (torch.stack(sampled) - exact) / exact.norm()
        bias, mse = (chances @ errors).square().sum(), chances @ errors.square().sum(1)
        assert abs(measured.squared_bias.value - bias) < 4 * measured.squared_bias.standard_error
        assert agrees(measured.mse, mse) and agrees(measured.variance, mse - bias)
        assert agrees(measured.cosine, chances @ F.cosine_similarity(torch.stack(sampled), exact))
    misses = torch.stack(losses) - F.cross_entropy(logits, target, reduction="none")
    assert agrees(report.log_z_mse, chances @ misses.square().mean(1))
    weights = (logits.exp() / Q)[:, pairs]
    sizes = weights.sum(2) ** 2 / weights.square().sum(2)
    sizes[:, pairs[:, 0] == pairs[:, 1]] = 1
    assert agrees(report.effective_sample_size, sizes.mean(0) @ chances)


def test_standard_errors_match_the_spread_of_repeated_reports():
    head, input, target = tiny(estimator="importance", sampling="iid", groups=1)
    reports = []
    for seed in range(60):
        torch.manual_seed(seed)
        reports.append(gradient_error(head, input, target, draws=30).weight)
    for field in ("squared_bias", "variance", "mse"):
        values, errors = torch.tensor([getattr(each, field)[:2] for each in reports]).T
        assert 0.7 < errors.square().mean().sqrt() / values.std() < 1.8


@pytest.mark.parametrize("sampling", ["iid", "bernoulli"])
def test_the_variance_of_z_has_its_closed_form(sampling):
    head, input, target = tiny(estimator="css", sampling=sampling, groups=150)
    rest = head.log_prob(input).exp().detach().scatter(1, target[:, None], 0)
    if sampling == "iid":
        variance = ((rest**2 / Q).sum(1) - rest.sum(1) ** 2) / 2
    else:
        variance = (rest**2 * (1 / (2 * Q) - 1)).sum(1)
    report = gradient_error(head, input.repeat(50, 1), target.repeat(50), draws=200)
    assert agrees(report.z_variance, variance.mean())
    assert report.z_variance.standard_error < 0.02 * variance.mean()


@pytest.mark.cpu
def test_nothing_is_disturbed():
    head = SampledSoftmax(3, 40, 5, sparse=True, reduction="none").bfloat16().eval()
    input, target = torch.randn(2, 4, 3).bfloat16(), torch.tensor([[1, 2, 3, -100]] * 2)
    state, generator = copy.deepcopy(head.state_dict()), torch.get_rng_state()
    with torch.no_grad():
        assert gradient_error(head, input, target, draws=3).hidden.mse.value > 0
    assert_close(head.state_dict(), state, rtol=0, atol=0)
    assert torch.equal(generator, torch.get_rng_state())
    assert head.weight.grad is None and not head.training and not input.requires_grad


def test_every_class_leaves_no_error():
    report = gradient_error(SampledSoftmax(3, 5), torch.randn(4, 3), torch.arange(4), draws=3)
    assert report.weight.mse.value < 1e-10 and report.hidden.cosine.value == pytest.approx(1)
