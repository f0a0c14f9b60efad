"""What code reads for each token is true, and needs no logits."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from layers import device_type, skewed
from reference import assert_mean
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode
from twins import D, V, as_it_is, loss_of, outcome, twins

from sampled_softmax import patch
from sampled_softmax._kernels import dispatch

pytestmark = pytest.mark.filterwarnings("error:sampled_softmax.patch")
Y = torch.tensor([[3, 0, 7], [7, 1, 2]])


def smoothed(logits, _):
    """As Transformers' Trainer and fairseq write it."""
    log_probs = -F.log_softmax(logits, dim=-1)
    nll = log_probs.gather(dim=-1, index=Y[..., None])
    uniform = log_probs.sum(dim=-1, keepdim=True, dtype=torch.float32)
    for each in (nll, uniform):
        each.masked_fill_(Y[..., None] == 0, 0.0)
    return 0.9 * nll.sum() + 0.1 * uniform.sum() / log_probs.shape[-1]


def accuracy_without_gradients(logits, _):
    with torch.no_grad():
        right = logits[:, :-1].argmax(-1) == Y[:, 1:]
    return logits.logsumexp(-1)[:, 1:] * (1 + right)


def entropy(log_probs):
    return -(log_probs.exp() * log_probs).sum(-1)


EXACT = {
    "gather of log_softmax": lambda x, _: x.log_softmax(-1).gather(-1, Y[..., None]),
    "gather, then logsumexp": lambda x, _: x.gather(2, Y[..., None])[..., 0] - x.logsumexp(2),
    "logsumexp, then gather": lambda x, _: (
        -x.logsumexp(2, True) + x.take_along_dim(Y[..., None], 2)
    ),
    "two classes a row": lambda x, _: x.log_softmax(2).gather(2, torch.stack([Y, Y + 1], 2)),
    "by indexing": lambda x, _: x[1].log_softmax(1)[range(3), Y[1]],
    "probabilities": lambda x, _: x.softmax(-1).gather(-1, Y[..., None]),
    "label smoothing": smoothed,
    "the mean log-probability": lambda x, _: x.log_softmax(-1).mean(-1),
    "z-loss": lambda x, _: torch.logsumexp(x.float(), dim=-1).square().mean(),
    "accuracy": lambda x, _: (x.argmax(-1) == Y).float(),
    "accuracy, detached": lambda x, _: x.detach().view(-1, x.size(-1)).argmax(1),
    "accuracy, of data": lambda x, _: torch.max(x.data, 2)[1],
    "accuracy, without gradients": accuracy_without_gradients,
    "max": lambda x, _: x.mT.max(1, keepdim=True).values,
    "entropy": lambda x, _: -(F.softmax(x, -1) * F.log_softmax(x, -1)).sum(-1),
    "entropy, by exp": lambda x, _: entropy(x.log_softmax(-1)),
    "entropy, by log": lambda x, _: (-x.softmax(-1) * x.softmax(-1).log()).sum() / 6,
    "entropy, by logsumexp": lambda x, _: x.logsumexp(-1) - torch.sum(x.softmax(-1) * x, dim=-1),
    "logsumexp, written out": lambda x, _: (x - x.max(-1, True).values).exp().sum(-1).log(),
    "less logsumexp": lambda x, _: (x - x.logsumexp(-1, keepdim=True)).gather(-1, Y[..., None]),
    "entropy, of that": lambda x, _: entropy(x - x.logsumexp(-1, keepdim=True)),
    "topk": lambda x, _: x.topk(3).values + x.topk(3).indices,
    "topk of log_softmax": lambda x, _: x.log_softmax(-1).mT.topk(2, dim=1).values,
    "isnan": lambda x, _: x.isnan().any() + x.isnan().any(-1).float(),
    "in chunks": lambda x, _: torch.cat([entropy(each.log_softmax(-1)) for each in x.unbind(1)]),
    "checkpointed": lambda x, _: checkpoint(smoothed, x, None, use_reentrant=False) + x.argmax(2),
}
BEFORE = {
    "plain": lambda x, _: x,
    "scaled and shifted": lambda x, extra: x * extra[0] + extra + 3,
    "sliced and capped": lambda x, _: 3 * x[..., 1:10].sigmoid(),
    "masked": lambda x, _: x.masked_fill(torch.arange(V) > 8, -math.inf),
}
PAIRS = [(x, name) for x in BEFORE for name in EXACT]
BEFORE["a temperature for each row"] = lambda x, extra: x / extra[:6].exp().view(2, 3, 1)
PAIRS += [("a temperature for each row", name) for name in EXACT]


def of_both(before, name, *options):
    def use(logits, extra):
        return EXACT[name](BEFORE[before](logits, extra), extra)

    return (outcome(linear, use) for linear in twins(*options))


@pytest.mark.parametrize("before, name", PAIRS)
def test_with_every_class_values_and_gradients_are_exact(before, name):
    (ours, warnings), (theirs, _) = of_both(before, name)
    assert not warnings
    if theirs[0].isfinite().all():  # or it sums −inf, or 0 times that
        assert_close(ours, theirs, rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize("before, name", PAIRS)
def test_with_few_samples_the_values_still_are(before, name):
    (ours, warnings), (theirs, _) = of_both(before, name, 3, 20_000)
    assert not warnings
    if theirs[0].isfinite().all():
        assert_close(ours[0], theirs[0], rtol=1e-4, atol=2e-5)
        assert_close(ours, theirs, rtol=0.01, atol=0.02)


def test_with_no_options_two_equal_models_have_a_dpo_loss_of_log_2():
    reference, input, target = nn.Linear(8, 20_000), torch.randn(2, 30, 8), skewed(20_000, 2, 30)
    policy = patch(copy.deepcopy(reference))
    ratios = -F.cross_entropy(policy(input).mT, target, reduction="none")
    with torch.no_grad():
        of_reference = -F.cross_entropy(reference(input).mT, target, reduction="none")
    ratios = ratios - of_reference
    (loss := -F.logsigmoid(ratios[0].sum() - ratios[1].sum())).backward()
    assert ratios.abs().max() < 1e-5 and float(loss.detach()) == pytest.approx(
        math.log(2), abs=1e-4
    )
    assert 60 < policy.weight.grad.any(1).sum() <= 60 * 258


@pytest.mark.parametrize(
    "options", [{"label_smoothing": 0.2}, {"weight": torch.rand(V) + 1}], ids=len
)
@pytest.mark.parametrize("reduction", ["none", "mean"])
def test_a_thinned_cross_entropy_over_every_class(reduction, options):
    def use(logits, _):
        return loss_of(logits, reduction=reduction, **options)

    patched, plain = twins("all", 4000)
    ours, theirs = outcome(patched, use)[0], outcome(plain, use)[0]
    assert_close(ours[0], theirs[0])
    assert_close(ours, theirs, rtol=0, atol=5e-3)


def test_a_value_for_each_token_is_exact_whatever_num_samples_is():
    input = torch.randn(6, D)
    assert_close(*(as_it_is(linear(input), reduction="none") for linear in twins(3)))


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_with_no_options_a_reduced_loss_is_the_true_one(reduction):
    plain, input, target = nn.Linear(8, 20_000), torch.randn(9, 8), torch.randint(20_000, (9,))
    plain.bias.data[:100] = 20  # no proposal would expect those targets
    ours = patch(copy.deepcopy(plain))
    assert_close(*(F.cross_entropy(x(input), target, reduction=reduction) for x in (ours, plain)))


def test_at_large_logits_a_likely_class_beside_the_target_keeps_its_digits(kernel):
    def use(linear):
        log_probs = linear(torch.zeros(2, 4)).log_softmax(1)
        log_probs.gather(1, torch.tensor([[5], [5]]))
        return (-log_probs.gather(1, torch.tensor([[200], [200]])).expm1()).log()

    plain = nn.Linear(4, 300)
    plain.bias.data.fill_(60)[[5, 9, 200]] = torch.tensor([86.5, 86.5, 100])
    for k in (None, 4):
        ours = use(patch(copy.deepcopy(plain), "all", gradient_samples=k))
        assert_close(ours, use(plain), rtol=0, atol=0.1)


@pytest.mark.parametrize("options", [{}, {"num_samples": "all"}], ids=len)
def test_logits_read_after_the_step_are_those_from_before_it(options):
    linear, input = patch(nn.Linear(D, 9000), **options), torch.randn(6, D)
    before = F.linear(input, linear.weight, linear.bias).detach()
    as_it_is(logits := linear(input)).backward()  # it ignores some rows
    torch.optim.AdamW(linear.parameters(), 1.0, fused=True).step()
    assert logits.argmax(-1).equal(before.argmax(-1))
    assert_close(logits.topk(3), before.topk(3))
    with pytest.warns(UserWarning, match="sort"):
        assert_close(logits.sort().values, before.sort().values)


def test_logits_that_are_dropped_cost_no_copy_of_the_weight():
    linear = patch(nn.Linear(D, 9000))
    weight = (logits := linear(torch.randn(6, D))).expression.source.weight
    loss = as_it_is(logits)
    del logits
    loss.backward()
    assert weight.values.data_ptr() == linear.weight.data_ptr()


@pytest.mark.parametrize("name", ["gather, then logsumexp", "z-loss", "entropy"])
def test_the_gradient_is_right_on_average(name):
    def gradient(linear):
        return torch.autograd.grad(EXACT[name](linear(input), None).sum(), input)[0]

    input, (patched, plain) = torch.randn(2, 3, D, requires_grad=True), twins(3, 2)
    samples = torch.stack([gradient(patched) for _ in range(200)])
    assert_mean(samples, gradient(plain))
    assert (samples.std(0) > 0).all()


def products(use, **options):
    """How many over all rows and classes a step takes. In float64 they are all torch's."""
    linear, input = patch(nn.Linear(16, 4096).double(), **options), torch.randn(512, 16).double()
    for _ in range(2):
        with FlopCounterMode(display=False) as counter:
            use(linear.forward(input), skewed(4096, 512)).backward()  # past the counter's hooks
    return counter.get_total_flops() / (2 * 512 * 16 * 4096)


@pytest.mark.cpu
@pytest.mark.parametrize("order", [1, -1])
def test_the_statistics_of_one_call_share_one_product(order):
    def use(logits, y):
        parts = [
            lambda: F.cross_entropy(logits, y.masked_fill(y == 0, -100)),
            lambda: logits.logsumexp(1).square().mean() + logits.mean(),
            lambda: entropy(logits[1:].log_softmax(1)).mean(),
            lambda: logits.log_softmax(1).gather(1, y[:, None] // 2).mean(),
            lambda: logits.detach().argmax(1).float().mean(),
        ]
        return sum(each() for each in parts[::order])

    assert 1 <= products(use, num_samples="all", gradient_samples=8) < 1.05


@pytest.mark.cpu
def test_only_the_rows_that_are_asked_for_are_scored():
    assert (
        products(lambda x, _: x[:8].logsumexp(1).sum() + x[:8].argmax(1).sum(), num_samples=9)
        < 0.02
    )


@pytest.mark.parametrize("reduction", ["sum", "none"])
def test_a_loss_in_chunks_makes_one_gradient_of_the_tables_size(reduction, monkeypatch):
    def to_dense(table, grad):
        made.append(table.shape)
        return real(table, grad)

    made, real = [], dispatch.to_dense
    monkeypatch.setattr(dispatch, "to_dense", to_dense)
    linear, input = patch(nn.Linear(8, 20_000)), torch.randn(64, 8)
    hook = linear.weight.register_hook(lambda grad: made.append(grad.is_sparse))
    sum(as_it_is(x, reduction=reduction).sum() for x in linear(input).split(8)).backward()
    hook.remove()
    assert made.count((20_000, 8)) == 1 and made.count(False) == 1


def test_in_bfloat16_chunks_add_up_as_well_as_the_whole():
    def bias_gradient(linear, size):
        linear.zero_grad()
        chunks = zip(
            linear(input.to(linear.weight.dtype)).split(size), target.split(size), strict=True
        )
        sum(F.cross_entropy(x.float(), y, reduction="sum") for x, y in chunks).backward()
        return linear.bias.grad.float()

    plain, input, target = nn.Linear(8, 300), torch.randn(2048, 8), skewed(300, 2048)
    ours = bias_gradient(patch(copy.deepcopy(plain).bfloat16(), "all"), 8)
    true = bias_gradient(plain, 2048)
    assert (ours - true).norm() < 0.005 * true.norm()


def test_sparse_gradients_stay_sparse():
    linear = patch(nn.Linear(8, 20_000), sparse=True)
    logits = linear(torch.randn(4, 8))
    (as_it_is(logits) + logits.logsumexp(1).sum() + logits[:, [3]].sum()).backward()
    assert linear.weight.grad.is_sparse and linear.bias.grad.is_sparse


@pytest.mark.parametrize("first", ["gather", "logsumexp"])
def test_under_autocast_no_probability_is_above_one(first):
    """As in GPT-2, the logits lie near −100, where bfloat16 has steps of a half."""
    linear, input = (
        nn.Linear(8, 300, bias=False),
        torch.randn(50, 8).index_fill(1, torch.tensor(0), 10),
    )
    linear.weight.data.mul_(60)[:, 0] = -10
    best = linear(input).argmax(1, True)
    with torch.autocast(device_type(), torch.bfloat16):
        logits = patch(linear, 16)(input).float()
        if first == "logsumexp":
            logits.logsumexp(1)
        assert (logits.gather(1, best)[:, 0] - logits.logsumexp(1)).max() < 1e-4


@pytest.mark.parametrize("options", [("all",), (3, 20_000)], ids=str)
def test_metrics_in_inference_mode_leave_the_gradient_whole(options):
    def use(logits, _):
        with torch.inference_mode():
            sums = logits[0].sum(-1) + logits.gather(2, Y[..., None])[0, :, 0] + logits[1].argmax(1)
        return sum(each.logsumexp(-1) for each in logits.unbind()) + sums.clone()

    ours, theirs = (outcome(linear, use) for linear in twins(*options))
    assert_close(ours[0], theirs[0], rtol=0, atol=1e-3)
    assert not ours[1]
