"""``diagnostics.compare``, against gradients that are taken by hand."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from layers import skewed
from tiny_models import counting, tiny_gpt2
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from sampled_softmax import SampledSoftmax, Uniform, patch
from sampled_softmax.diagnostics import compare, gradient_error

pytestmark = [pytest.mark.cpu, pytest.mark.filterwarnings("error")]
V, TOKENS, TARGET = 500, torch.arange(24), torch.arange(24) * 7 % 30


class Model(nn.Module):
    def __init__(self, kind, dropout=0.0, **options):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Embedding(V, 6), nn.BatchNorm1d(6), nn.Dropout(dropout))
        self.head = linear = nn.Linear(6, V)
        if kind == "layer":
            self.head = SampledSoftmax.from_linear(linear, 16, estimator="css", **options)
        elif kind == "patched":
            patch(linear, 16, **options)

    def forward(self):
        if isinstance(self.head, SampledSoftmax):
            return self.head(self.body(TOKENS), TARGET)
        return F.cross_entropy(self.head(self.body(TOKENS)), TARGET)


def gradient(model):
    return torch.cat(
        [x.to_dense().flatten() for x in torch.autograd.grad(model(), [*model.parameters()])]
    )


@pytest.mark.parametrize("kind", ["layer", "patched"])
def test_the_error_is_that_of_the_whole_models_gradient(kind, capsys):
    model, plain = Model(kind, proposal=Uniform(V)), Model("plain")
    exact = gradient(plain)
    by_hand = (
        torch.stack([(gradient(model) - exact).square().sum() for _ in range(100)])
        / exact.square().sum()
    )
    report = compare(model, model, [16, "all"], draws=100)
    sampled, everything, thinned, _ = report.rows
    spread = (sampled.gradient_error.standard_error**2 + by_hand.var() / 100) ** 0.5
    assert abs(sampled.gradient_error.value - by_hand.mean()) < 4 * spread < 0.1 * by_hand.mean()
    assert [row[:2] for row in report.rows] == [(16, None), (V, None), (16, 32), (V, 256)]
    assert everything.gradient_error.value < 1e-9 and thinned.loss.value == pytest.approx(
        sampled.loss.value, rel=0.01
    )
    assert report.true_loss == pytest.approx(float(plain().detach())) == everything.loss.value
    assert 0 <= report.output_share < 1 and capsys.readouterr().out == f"{report}\n"


@pytest.mark.parametrize("kind", ["layer", "patched", "plain"])
def test_dropout_is_no_error_even_after_a_draw(kind):
    model = Model(kind, dropout=0.5)
    everything, thinned = compare(model, lambda: model() + model(), [V]).rows
    assert everything.gradient_error.value < 1e-9 and thinned.loss.standard_error < 1e-6
    assert 2e-4 < thinned.gradient_error.value < 0.02 and thinned.gradient_error.standard_error > 0


@pytest.mark.parametrize("has_trained", [True, False])
@pytest.mark.parametrize("kind", ["layer", "patched", "plain"])
def test_all_is_left_as_it_was_even_after_an_error(kind, has_trained):
    model = Model(kind, 0.5, **({"sparse": True} if kind == "layer" else {}))
    if has_trained:
        model().backward()
    twin, grads = copy.deepcopy(model.eval()), [x.grad for x in model.parameters()]
    values, state = copy.deepcopy(grads), torch.get_rng_state()
    compare(model, model)
    with pytest.raises(ZeroDivisionError):
        compare(model, lambda: model() + 1 / 0)
    assert torch.get_rng_state().equal(state) and not any(x.training for x in model.modules())
    assert all(x.grad is grad for x, grad in zip(model.parameters(), grads, strict=True))
    assert_close([grads, model.state_dict()], [values, twin.state_dict()], rtol=0, atol=0)
    assert repr(model) == repr(twin) and (b"sampled_softmax" in pickle.dumps(model)) == (
        kind != "plain"
    )
    for each in (model, twin):
        torch.manual_seed(1)
        each.losses = [each.train()() for _ in range(4)]
    assert model.losses == twin.losses


def test_it_says_what_became_of_each_call(tmp_path):
    def loss():
        first, second = (model(counting()["input_ids"]).logits.flatten(0, 1) for _ in range(2))
        return F.cross_entropy(first, first.argmax(1)) + second.square().mean()

    model = patch(tiny_gpt2(), 64)
    report = compare(model, loss, [64], draws=3)
    assert report.calls == ["exact argmax, sampled cross_entropy", "all logits for square"]
    assert len(report.plot(tmp_path / "plot.png").axes) == 2 and (tmp_path / "plot.png").exists()


def test_reentrant_checkpointing_and_the_live_proposal():
    def loss():
        return model.head(checkpoint(torch.sin, model.body(TOKENS), use_reentrant=True), TARGET)

    def error():
        return compare(model, loss, [40]).rows[0].gradient_error.value

    model = Model("layer")
    model.head.bias.data[:30] += 6
    cold = error()
    for _ in range(300):
        model.head(torch.zeros(30, 6), torch.arange(30))
    assert error() < cold / 10


def test_the_recommendation_is_the_least_m_with_little_error():
    model = Model("plain")
    model.head.weight.data.mul_(8)
    patch(model.head, 16)
    report = compare(model, model, [400, 2, V])
    assert report.rows[1].gradient_error.value > 1 / 8 > report.rows[0].gradient_error.value
    assert report.recommended == 400 and "num_samples=400" in str(report)
    assert compare(model, model, [2]).recommended is None


def test_k_is_varied_where_every_value_is_exact():
    def loss():
        return F.cross_entropy(model.head(model.body(TOKENS)), TARGET, reduction="none").mean()

    report = compare(model := Model("plain"), loss)
    assert [row[:2] for row in report.rows] == [(V, 64), (V, 256), (V, 1024)]
    few, some, many = (row.gradient_error.value for row in report.rows)
    assert few > 2 * some > 4 * many and report.recommended is None
    assert report.calls == ["exact cross_entropy for each row"]


def test_a_hidden_layer_does_not_pass_for_the_output_layer():
    model = nn.Sequential(nn.Embedding(V, 6), nn.Linear(6, 6))
    with pytest.raises(ValueError, match="with 6 outputs, may not be the output layer"):
        compare(model, lambda: F.cross_entropy(model(TOKENS) @ model[0].weight.T, TARGET))


def test_bad_arguments():
    model, batches = Model("plain"), iter(range(99))
    with pytest.raises(ValueError, match="keep to one batch"):
        compare(model, lambda: model() * next(batches))
    with pytest.raises(ValueError, match="never calls"):
        compare(model, lambda: model.body(TOKENS).sum())
    with pytest.raises(ValueError, match="one number"):
        compare(model, lambda: model.body(TOKENS))
    with pytest.raises(TypeError, match="loss_fn must be a function"):
        compare(model, model())
    with pytest.raises(TypeError, match=r"no nn\.Linear"):
        compare(model.body, model)


@pytest.mark.parametrize("steps", [0, 3])
def test_gradient_error_of_a_patched_layer_is_that_of_its_steps(steps):
    linear, input, target = nn.Linear(6, 20_000), torch.randn(64, 6), skewed(20_000, 64)
    linear.bias.data = -1.5 * (1 + torch.randperm(20_000)).log()
    (exact,) = torch.autograd.grad(F.cross_entropy(linear(input), target), linear.weight)
    patch(linear, 256)
    for _ in range(steps):
        F.cross_entropy(linear(input), target)
    by_hand = []
    for twin in (copy.deepcopy(linear) for _ in range(20)):
        (grad,) = torch.autograd.grad(F.cross_entropy(twin(input), target), twin.weight)
        by_hand.append((grad - exact).square().sum() / exact.square().sum())
    for head in (linear, SampledSoftmax.from_linear(linear)):
        found = gradient_error(head, input, target, 20).weight.mse.value
        assert found == pytest.approx(float(torch.stack(by_hand).mean()), rel=0.2)
    with pytest.raises(TypeError, match="patched"):
        gradient_error(nn.Linear(6, 20_000), input, target)
