"""Bad input is named."""

from functools import partial

import pytest
import torch
from torch import nn

from sampled_softmax import SampledSoftmax, Uniform

pytestmark = pytest.mark.cpu


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(
    "input, target, error, message",
    [
        ((1, 2), [5], IndexError, r"target must be in \[0, 5\), got 5"),
        ((1, 2), [-1], IndexError, "target .* got -1"),
        ((1, 2), [1.0], TypeError, "target must hold integer"),
        ((1, 2), [1, 2], ValueError, "target must have shape"),
        ((1, 2), [[0, 1, 0, 0, 0]], ValueError, "one-hot"),
        ((1, 3), [1], ValueError, "input must have shape"),
    ],
)
def test_bad_arguments_are_named(training, input, target, error, message):
    with pytest.raises(error, match=message):
        SampledSoftmax(2, 5, 2).train(training)(torch.zeros(input), torch.tensor(target))


@pytest.mark.parametrize(
    "name, value",
    [
        *[("num_samples", 0), ("num_samples", 1.5), ("groups", 0), ("estimator", "nce")],
        *[("sampling", "all"), ("temperature", 0), ("reduction", "max"), ("label_smoothing", 2)],
        *[("proposal", Uniform(4)), ("class_weight", torch.ones(4))],
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        SampledSoftmax(2, 5, **{name: value})


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("bias", [True, False])
def test_a_table_of_another_size_is_refused(training, bias):
    head, input = SampledSoftmax(2, 5, 2, bias=bias).train(training), torch.zeros(1, 2)
    head.weight = nn.Embedding(6, 2).weight
    for use in (partial(head, target=torch.tensor([1])), head.log_prob, partial(head.topk, k=1)):
        with pytest.raises(ValueError, match=r"built for .* \(5, 2\), .* \(6, 2\)"):
            use(input)


def test_an_adapter_that_is_also_called_linear_is_told_apart():
    adapter = type("Linear", (nn.Module,), {"__module__": "lora"})()
    adapter.base_layer = nn.Linear(2, 5)
    with pytest.raises(TypeError, match=r"got lora\.Linear, which wraps one"):
        SampledSoftmax.from_linear(adapter)


@pytest.mark.parametrize(
    "options",
    [
        {"sparse": "False"},
        {"bias": "no"},
        {"remove_accidental_hits": "False"},
        {"groups": 10**9},
        {"gradient_samples": 10**9},
        {"num_samples": 10**12, "sampling": "iid"},
    ],
    ids=str,
)
def test_options_of_the_wrong_kind_or_size_are_refused_by_name(options):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(options))} must be"):
        SampledSoftmax(4, 60, **options)


def test_zero_and_one_serve_as_flags():
    head = SampledSoftmax(4, 60, 10**12, sparse=1, bias=0)
    head(torch.randn(2, 4), torch.arange(2)).backward()
    assert head.bias is None and head.weight.grad.is_sparse
