"""``num_samples="auto"``."""

import pytest
import torch
import torch.nn.functional as F
from layers import drawing_again, skewed
from reference import gradients
from torch import nn
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax, Uniform, functional, patch

CHOSEN = {
    100: (100, None),
    10_000: (10_000, 32),
    23_715: (4096, None),
    54_542: (4096, None),
    215_765: (8192, 32),
    557_285: (16_384, 32),
}


def step(call, weight):
    with drawing_again():
        loss = call(torch.linspace(-1, 1, 10).view(5, 2), torch.arange(5))
        return [loss, *gradients(loss, weight)]


@pytest.mark.parametrize("v", CHOSEN)
def test_every_way_in_takes_the_same_step_as_with_the_numbers(v):
    (m, k), options = CHOSEN[v], {"bias": False, "proposal": Uniform(v), "estimator": "css"}
    head = SampledSoftmax(2, v, **options)
    given = SampledSoftmax(2, v, m, gradient_samples=k, **options)
    given.weight = weight = head.weight
    linear = patch(head.to_linear(), "auto", proposal=Uniform(v))
    sizes = {"estimator": "css"}
    calls = [
        head,
        lambda h, y: functional.sampled_cross_entropy(h, weight, y, Uniform(v), **sizes),
        lambda h, y: functional.tower_cross_entropy(h, weight.__getitem__, y, Uniform(v), **sizes),
    ]
    if m < v:  # else patch thins exact values, in its own way
        calls.append(lambda h, y: F.cross_entropy(linear(h), y))
        assert f"num_samples={m}, gradient_samples={k}" in repr(linear)
    for call in calls:
        assert_close(step(call, weight), step(given, weight))
    assert f"(m={m}, k={k})" in repr(head)
    assert f"num_samples={v}, gradient_samples={None if v == 100 else 256}" in repr(patch(linear))


def test_it_follows_resize_and_a_given_k_holds():
    def rows():
        head.zero_grad()
        head(torch.randn(1, 2), torch.tensor([0])).backward()
        return int(head.weight.grad.any(1).sum())

    head = SampledSoftmax(2, 20_000, "auto")
    assert 4096 <= rows() <= 4097
    head.resize(200_000)
    assert rows() == 33 and head.num_samples == "auto"
    head.gradient_samples = 3
    assert rows() == 4


def test_under_patch_a_value_for_each_token_stays_exact():
    linear, input, target = nn.Linear(4, 20_000), torch.randn(9, 4), skewed(20_000, 9)
    true = F.cross_entropy(linear(input), target, reduction="none")
    assert_close(F.cross_entropy(patch(linear, "auto")(input), target, reduction="none"), true)
