"""``log_probs`` against torch's softmax in float64."""

import math
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from hypothesis import strategies as st
from layers import capped, device_type, for_all, sizes_from, skewed, threads, tiles_of
from reference import assert_mean, gradients
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

from sampled_softmax import SampledSoftmax, Uniform, functional
from sampled_softmax._core.batch import Batch
from sampled_softmax._core.devices import finest_dtype
from sampled_softmax._core.scorer import Scorer
from sampled_softmax._kernels.records import Thinning
from sampled_softmax._loss.statistics import statistics
from sampled_softmax.functional import log_probs

SCORINGS = [
    {},
    {"temperature": 0.6, "softcap": 2.0},
    {"normalize": True, "temperature": 0.2, "excluded": [0]},
]
FUNCTIONS = {
    "log_probs": lambda x: x[0].exp(),
    "logsumexp": lambda x: x[1].square(),
    "entropy": lambda x: x[2],
    "all three": lambda x: x[0] * x[2] + x[1].sin(),
}


def true_values(input, weight, target, bias=None, normalize=False, excluded=(), **options):
    h, w = (F.normalize(x.double(), dim=-1) if normalize else x.double() for x in (input, weight))
    s = (h @ w.T + (0 if bias is None else bias)) / options.get("temperature", 1)
    if softcap := options.get("softcap"):
        s = softcap * torch.tanh(s / softcap)
    s = s.index_fill(-1, torch.tensor(excluded, dtype=torch.long), -1e9)
    of_target = s.log_softmax(-1).gather(-1, target.clamp(min=0)[..., None])[..., 0]
    entropy = -(s.softmax(-1) * s.log_softmax(-1)).sum(-1)
    return of_target.where(target >= 0, 0), s.logsumexp(-1), entropy, s.argmax(-1)


def operands(n, d, v, scale=2.0):
    with torch.device("cpu"):  # the same on any device
        made = torch.randn(n, d) * scale / d**0.5, torch.randn(v, d), torch.randn(v)
    return [each.to(torch.get_default_device()).requires_grad_() for each in made]


@for_all(
    n=sizes_from(1, 7, 17, 65, 300, interpreted=9),
    d=st.sampled_from([3, 17, 70]),
    v=sizes_from(2, 9, 96, 97, 500, 5000, 20_000, interpreted=1100),
    scoring=st.sampled_from(SCORINGS),
    k=st.sampled_from([None, None, 5]),
    is_cut_up=st.booleans(),
    count=st.sampled_from([1, 2, 5]),
)
def test_values_and_exact_gradients(n, d, v, scoring, k, is_cut_up, count):
    torch.manual_seed(n + d + v)
    input, weight, bias = leaves = operands(n, d, v)
    target = skewed(v, n).clamp(min=1).where(torch.rand(n) < 0.8, -100)
    true = true_values(input, weight, target, bias, **scoring)
    with threads(count), tiles_of(n * v // 5 + 16 if is_cut_up else None):
        found = log_probs(input, weight, target, bias=bias, gradient_samples=k, **scoring)
        grads = gradients(FUNCTIONS["all three"](found).sum(), *leaves)
    assert_close(found[:3], true[:3], rtol=1e-5, atol=3e-5, check_dtype=False)
    best = (true_values(input, weight, x[3], bias, **scoring)[0] for x in (found, true))
    assert_close(*best, rtol=0, atol=1e-5)  # a cap leaves ties
    if k is None:
        true_grads = gradients(FUNCTIONS["all three"](true).sum(), *leaves)
        for ours, exact in zip(grads, true_grads, strict=True):
            assert_close(ours, exact, rtol=0, atol=5e-5 * (1 + float(exact.abs().max())))


@pytest.mark.long
@pytest.mark.parametrize("has_target", [True, False])
@pytest.mark.parametrize("scoring", SCORINGS, ids=len)
def test_the_mean_over_all_offsets_is_the_true_gradient(kernel, scoring, has_target):
    """One row, at evenly spaced offsets. A class's count of points changes twice among them."""
    count, v = 30_000, 150
    input, weight, bias = leaves = operands(1, 5, v, scale=3)
    target, ids = torch.full((count, 1), 3), scoring.get("excluded")
    batch = Batch(input.expand(count, -1), target, torch.full_like(target, has_target).bool())
    scorer = Scorer(weight, bias, **scoring)._replace(excluded=ids and torch.tensor(ids))
    offsets = (torch.arange(count, dtype=finest_dtype(input))[:, None] + 0.5) / count
    draw = mock.Mock(thinning=lambda _: Thinning(3, offsets))
    for function in FUNCTIONS.values():
        found, _ = statistics(batch, scorer, draw)
        true = true_values(
            input, weight, torch.tensor([3 if has_target else -100]), bias, **scoring
        )
        pairs = (gradients(function(each).mean(), *leaves) for each in (found, true))
        for ours, exact in zip(*pairs, strict=True):
            assert_close(ours, exact, rtol=0, atol=4e-3 * float(exact.abs().max()) + 2e-4)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_thinned_gradient_is_right_on_average(name):
    def sample():
        found = log_probs(input, weight, target, gradient_samples=16)
        return gradients(FUNCTIONS[name](found).sum(), input)[0][0]

    n, v = capped(300, interpreted=30), capped(3000, interpreted=300)
    (input, weight, _), target = operands(1, 6, v, scale=3), torch.tensor([7])
    samples = torch.stack([sample() for _ in range(n)])
    (true,) = gradients(FUNCTIONS[name](true_values(input, weight, target)).sum(), input)
    assert_mean(samples, true)
    assert (samples.std(0) > 0).all() and samples.std(0).norm() < 3 * true.norm()


def test_what_all_classes_share_adds_no_noise_to_the_entropys_gradient(kernel):
    input, weight, _ = operands(8, 6, 200)
    weight.data[:, 0], input.data[:, 0] = 100, 0
    found = log_probs(input, weight, skewed(200, 8), gradient_samples=4)
    (grad,) = gradients(found.entropy.sum(), input)
    assert grad[:, 0].abs().max() < 1e-3 < grad[:, 1:].abs().mean()


def test_a_confident_row_keeps_its_digits_and_ties_go_to_the_lowest_id(kernel):
    bias = torch.full((300,), -130.0).index_fill(0, torch.tensor([200]), -100)
    input, weight = torch.zeros(3, 2), torch.zeros(300, 2)
    found = log_probs(input, weight, torch.tensor([200, 5, -100]), bias=bias)
    assert float(found.log_probs[0]) == pytest.approx(-299 * math.exp(-30), rel=1e-4, abs=0)
    bias[[140, 141, 290]] = -100
    assert (log_probs(input, weight, torch.tensor([200, 140, -100]), bias=bias).argmax == 140).all()


@pytest.mark.parametrize("name", ["logsumexp less the top", "entropy"])
def test_a_confident_row_has_a_small_error_without_its_target(kernel, name):
    input, weight, bias = operands(1, 6, 300)
    bias.data[200] = 17  # a probability near .9999

    def gradient(values):
        loss = values[2] if name == "entropy" else values[1] - input @ weight[200]
        return gradients(loss.sum(), input)[0]

    true = gradient(true_values(input, weight, none := torch.tensor([-100]), bias))
    ours = gradient(log_probs(input, weight, none, bias=bias, gradient_samples=128))
    assert (ours - true).square().sum() < 0.02 * true.square().sum()


@pytest.mark.parametrize("k", [None, 4])
def test_argmax_names_the_first_nan_as_torch_does(kernel, k):
    input, weight, bias = operands(4, 4, 300)
    input.data[0], weight.data[[150, 290]] = math.nan, math.nan
    target = torch.tensor([9, 150, 290, -100])
    found = log_probs(input, weight, target, bias=bias, gradient_samples=k)
    assert found.argmax.tolist() == F.linear(input, weight, bias).argmax(1).tolist()
    assert found.logsumexp[[0, 1, 3]].isnan().all()


@pytest.mark.parametrize("k", [None, 4])
def test_classes_with_a_bias_of_minus_infinity(kernel, k):
    input, weight, bias = leaves = operands(5, 4, 200)
    bias.data[1:150] = -math.inf
    found = log_probs(
        input, weight, target := torch.arange(150, 155), bias=bias, gradient_samples=k
    )
    true = true_values(input, weight, target, bias.clamp(min=-1e9))
    assert_close(found, true, rtol=1e-5, atol=1e-5, check_dtype=False)
    grads = gradients(FUNCTIONS["all three"](found).sum(), *leaves)
    assert all(each.isfinite().all() for each in grads) and not grads[1][1:150].any()


@pytest.mark.parametrize("k", [None, 256])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("autocast", [True, False])
def test_half_precision(autocast, dtype, k):
    leaves = [x.detach().to(torch.float32 if autocast else dtype) for x in operands(20, 16, 300)]
    input, weight, _ = (each.requires_grad_() for each in leaves)
    with torch.autocast(device_type(), dtype, enabled=autocast):
        found = log_probs(input, weight, target := skewed(300, 20), gradient_samples=k)
    true = true_values(input, weight, target)
    assert found.entropy.dtype == torch.float32
    assert_close(found[:3], true[:3], rtol=0, atol=0.05, check_dtype=False)
    ours, exact = (gradients((x[0] + x[2]).sum(), input)[0].double() for x in (found, true))
    assert (ours - exact).norm() < (0.1 if k else 0.03) * exact.norm()


def test_one_product_serves_the_values_and_the_gradient():
    """In float64, whose products torch counts: the compiled kernel takes none."""
    input, weight, _ = (each.double() for each in operands(64, 32, 4096))
    with FlopCounterMode(display=False) as counter:
        found = log_probs(input, weight, skewed(4096, 64), gradient_samples=8)
        FUNCTIONS["all three"](found).sum().backward()
    assert 1 <= counter.get_total_flops() / (2 * 64 * 32 * 4096) < 1.02


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)], ids=str)
@pytest.mark.parametrize("k", [None, 2])
def test_shapes(kernel, shape, k):
    input, weight = torch.randn(*shape, 4, requires_grad=True), torch.randn(9, 4)
    found = log_probs(input, weight, torch.zeros(shape, dtype=torch.long), gradient_samples=k)
    assert {each.shape for each in found} == {shape} and not found.argmax.requires_grad
    assert gradients(sum(found[:3]).sum(), input)[0].shape == input.shape


def test_a_single_class(kernel):
    input = torch.randn(3, 4, requires_grad=True)
    found = log_probs(input, torch.ones(1, 4), torch.tensor([0, 0, -100]), gradient_samples=2)
    assert not (found.log_probs.any() or found.entropy.any() or found.argmax.any())
    assert_close(gradients(sum(found[:3]).sum(), input)[0], torch.ones(3, 4))


def test_under_the_compiler():
    input, weight, _ = operands(4, 4, 50)
    target = torch.arange(4)
    compiled = torch.compile(lambda x: log_probs(2 * x, weight, target), backend="aot_eager")
    assert_close(compiled(input), log_probs(2 * input, weight, target))


@pytest.mark.parametrize(
    "given, message",
    [({"gradient_samples": 0}, "gradient_samples"), ({"target": [[0, 1]] * 3}, "one target a row")],
)
def test_bad_arguments(given, message):
    target = torch.tensor(given.get("target", [0, 0, 0]))
    with pytest.raises(ValueError, match=message):
        log_probs(torch.ones(3, 4), torch.ones(9, 4), **given | {"target": target})


def test_all_samples_give_the_true_loss_at_any_size():
    head, input, target = SampledSoftmax(4, 900, "all"), torch.randn(9, 4), skewed(900, 9)
    for size in (900, 2000):
        head.resize(size)
        assert_close(head(input, target), true := F.cross_entropy(head.logits(input), target))
    assert "num_samples='all'" in repr(head)
    options = {"bias": head.bias, "num_samples": "all", "gradient_samples": 2}
    loss = functional.sampled_cross_entropy(input, head.weight, target, Uniform(2000), **options)
    assert_close(loss, true)
    loss = functional.tower_cross_entropy(
        input, head.weight.__getitem__, target, Uniform(2000), num_samples="all"
    )
    assert_close(loss, F.cross_entropy(input @ head.weight.T, target))
    for wrong in ({"num_samples": "All"}, {"num_samples": "all", "sampling": "iid"}):
        with pytest.raises(ValueError, match="'all'"):
            SampledSoftmax(4, 900, **wrong)
