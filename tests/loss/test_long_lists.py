"""Long lists take another route. It must give what the usual one gives, in less memory."""

import pytest
import torch
from layers import drawing_again, skewed, tiles_of
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax, Uniform
from sampled_softmax._loss import lists
from sampled_softmax._torch.peak_memory import PeakMemory

V = 300
OPTIONS = [
    {},
    {"estimator": "importance", "sparse": True},
    {"estimator": "css", "normalize": True, "softcap": 2.0, "excluded": [V - 1]},
    {"label_smoothing": 0.1, "reduction": "none"},
    {"num_samples": "all"},
]


def step(head, input, target, exclude):
    with drawing_again():
        loss = head(input, target, exclude=exclude)
    grads = torch.autograd.grad(loss.sum(), [input, *head.parameters()])
    return [loss, *(each.to_dense() for each in grads)]


def both_routes(options, is_training, target, exclude, monkeypatch):
    head = SampledSoftmax(5, V, **{"num_samples": 40, "proposal": Uniform(V)} | options)
    given = head.train(is_training), torch.randn(12, 5, requires_grad=True), target, exclude
    usual = step(*given)
    monkeypatch.setattr(lists, "_is_large", lambda *_: True)
    return step(*given), usual


@pytest.mark.parametrize("is_training", [True, False])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_targets_that_are_mostly_padding(options, is_training, kernel, monkeypatch):
    target = skewed(V - 1, 12, 20).where(torch.rand(12, 20) < 0.2, -100)
    target[3] = -100
    assert_close(*both_routes(options, is_training, target, skewed(V, 12, 3), monkeypatch))


@pytest.mark.parametrize("is_training", [True, False])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_one_exclude_for_all_rows(options, is_training, kernel, monkeypatch):
    target, exclude = skewed(V - 1, 12), torch.randint(-20, V, (1, 100))
    exclude[0, :3] = target[:3]
    assert_close(*both_routes(options, is_training, target, exclude, monkeypatch))


@pytest.mark.parametrize("case", ["padding", "exclude"])
def test_memory_does_not_grow_with_the_rows_times_the_list(case):
    head, input = SampledSoftmax(32, 20_000, 64), torch.randn(256, 32, requires_grad=True)
    target, exclude = torch.randint(20_000, (256,)), torch.randint(20_000, (1, 10_000))
    if case == "padding":
        target, exclude = torch.nn.functional.pad(target[:, None], (0, 499), value=-100), None
    with tiles_of(1 << 16), PeakMemory() as memory:
        head(input, target, exclude=exclude).backward()
        memory.restart()
        head(input, target, exclude=exclude).backward()
    assert memory.peak_bytes() < 4 * 256 * 500 * 32
