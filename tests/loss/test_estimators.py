"""The corrections, at the edges where sampled softmaxes go wrong."""

import math

import pytest
import torch
import torch.nn.functional as F
from layers import ESTIMATORS, SAMPLINGS, all_finite
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax, Unigram
from sampled_softmax.functional import Candidates, sampled_cross_entropy


@pytest.mark.parametrize("temperature", [1.0, 0.05])
@pytest.mark.parametrize("estimator, ratio", [("logq", 1.75), ("css", 4.75), ("importance", 3.75)])
def test_the_correction_has_its_sign_and_no_temperature(estimator, ratio, temperature):
    given = Candidates(torch.tensor([1, 3]), torch.tensor([0.4, 0.8]), torch.tensor([0.2]))
    args = (torch.zeros(1, 2), torch.zeros(4, 2), torch.tensor([0]), given)
    loss = sampled_cross_entropy(*args, estimator=estimator, temperature=temperature)
    assert loss.item() == pytest.approx(math.log(ratio), rel=1e-5)


def learned_distribution(**options):
    p = torch.tensor([0.7, 0.2, 0.1])
    head = SampledSoftmax(1, 3, 2, groups=256, **options)
    optimizer = torch.optim.SGD([head.bias], lr=1.0)
    for step in range(200):
        optimizer.param_groups[0]["lr"] = 2 * (1 - step / 200)
        optimizer.zero_grad()
        head(torch.zeros(1024, 1), p.multinomial(1024, True)).backward()
        optimizer.step()
    return (head.bias.softmax(0) - p).abs().max()


def test_popular_classes_are_not_over_penalised():
    assert learned_distribution(sampling="iid") < 0.01
    assert learned_distribution(sampling="bernoulli") < 0.01
    assert learned_distribution() < 0.04  # a fixed-size sample is only nearly right: see the docs
    assert learned_distribution(sampling="iid", remove_accidental_hits=True) > 0.04


def test_the_target_as_its_own_negative():
    head = SampledSoftmax(2, 4)
    given = Candidates(torch.tensor([2, 2, 2]), torch.full((3,), 0.9))
    args = (torch.randn(1, 2), head.weight, torch.tensor([2]), given)
    loss = sampled_cross_entropy(*args, bias=head.bias, estimator="css")
    assert loss == 0 and all_finite(loss, head) and not head.weight.grad.any()


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_unseen_targets_and_empty_samples(estimator, sampling):
    options = {"estimator": estimator, "sampling": sampling, "groups": 50}
    head = SampledSoftmax(2, 4, 1, proposal=Unigram([0, 5, 3, 2]), **options)
    loss = head(torch.randn(50, 2), torch.zeros(50, dtype=torch.long))
    assert loss.abs() < 10 and all_finite(loss, head)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_more_samples_than_classes(sampling):
    head, input, target = (
        SampledSoftmax(2, 4, 5, sampling=sampling),
        torch.randn(4, 2),
        torch.arange(4),
    )
    loss = head(input, target)
    assert all_finite(loss, head)
    if sampling != "iid":
        assert_close(loss, F.cross_entropy(head.logits(input), target))
