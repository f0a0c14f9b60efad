"""Hooks, Functions and changed operands act on a patched layer's logits as on any others."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from twins import D, Doubled, V, loss_of, outcome, twins

from sampled_softmax import patch

pytestmark = pytest.mark.filterwarnings("ignore:sampled_softmax.patch")
THROUGH = {
    "Function": lambda x: Doubled.apply(x, "read"),
    "reentrant checkpoint": lambda x: checkpoint(torch.square, x, use_reentrant=True),
}


@pytest.mark.parametrize("through", THROUGH)
def test_hooks_see_the_gradient_of_a_function(through):
    def seen(linear):
        logits, found = linear(input), []
        view = logits[1:]
        logits.register_hook(lambda grad: 3 * grad)
        torch.autograd.graph.register_multi_grad_hook([logits], found.extend)
        logits.retain_grad()
        (loss_of(THROUGH[through](view)) + loss_of(logits)).backward()
        return found, logits.grad, linear.weight.grad

    input = torch.randn(6, D)
    assert_close(*map(seen, twins()))


def test_a_hook_that_comes_after_a_function_is_an_error():
    logits = twins()[0](torch.randn(6, D))
    result = Doubled.apply(logits, "read")
    logits.retain_grad()
    with pytest.raises(RuntimeError, match=r"patched.*retain_grad"):
        result.sum().backward()


def test_backward_to_the_logits_needs_retain_grad_first():
    (linear, _), input = twins(), torch.randn(6, D)
    with pytest.raises(RuntimeError, match=r"patched.*retain_grad"):
        loss_of(logits := linear(input)).backward(inputs=[logits])
        _ = logits.grad


@pytest.mark.skipif(torch.__version__ < "2.13", reason="backward does not tell its inputs")
def test_backward_to_the_logits_after_retain_grad():
    (linear, plain), input = twins(), torch.randn(6, D)
    for logits in (both := (linear(input), plain(input))):
        logits.retain_grad()
        loss_of(logits).backward(inputs=[logits])
    assert_close(both[0].grad, both[1].grad)


@pytest.mark.filterwarnings("ignore:.*backward hook")
@pytest.mark.parametrize("register", ["register_backward_hook", "register_full_backward_hook"])
def test_the_layers_backward_hooks(register):
    def seen(linear):
        found = []
        getattr(linear, register)(lambda _, __, grads: found.extend(grads))
        loss_of(linear(input)).backward()
        return found

    input = torch.randn(6, D, requires_grad=True)
    ours, theirs = map(seen, twins())
    assert ours
    assert_close(ours, theirs)


def test_a_gradient_penalty_through_a_function():
    def penalty(linear):
        loss = loss_of(Doubled.apply(linear(input) * 2, "read"))
        (grad,) = torch.autograd.grad(loss, input, create_graph=True)
        return torch.autograd.grad(grad.square().sum(), [input, *linear.parameters()])

    input = torch.randn(6, D, requires_grad=True)
    assert_close(*map(penalty, twins()))


def test_a_function_on_detached_logits_that_were_given_a_gradient():
    def use(logits, _):
        leaf = logits.detach().requires_grad_()
        Doubled.apply(leaf, "read").sum().backward()
        return leaf.grad

    assert_close(*(outcome(linear, use)[0] for linear in twins()))


@pytest.mark.cpu
def test_operands_are_taken_as_they_were():
    def results(linear):
        ids, array = [0, 2], torch.linspace(0, 1, V).numpy()
        logits = linear(input)[ids] + torch.from_numpy(array)
        ids[0], array[:] = 1, 0
        linear.bias.data.add_(torch.arange(V))
        linear.requires_grad_(False)
        losses = loss_of(logits), logits.square().sum()
        linear.requires_grad_(True)
        return losses, torch.autograd.grad(sum(losses), list(linear.parameters()))

    input = torch.randn(6, D)
    assert_close(*map(results, twins()))


@pytest.mark.parametrize(
    "use",
    [
        lambda x: x.float() * torch.tensor(100.0),
        lambda x: x / 10 + torch.linspace(-2e4, 0, V).half(),
    ],
)
def test_folding_overflows_no_half_precision(use):
    patched, plain = twins(dtype=torch.float16)
    input = torch.full((2, D), 700.0, dtype=torch.float16)
    for linear in (patched, plain):
        linear.weight.data.mul_(1e-3)
    assert_close(
        *(loss_of(use(linear(input)).float()) for linear in (patched, plain)), rtol=0.01, atol=0
    )


@pytest.mark.cpu
def test_sharing_memory_that_is_not_there_does_not_crash():
    logits, other = twins()[0](torch.randn(6, D)), torch.zeros(1)
    with pytest.raises(RuntimeError, match="data pointer"):
        torch.utils.dlpack.to_dlpack(logits)
    with pytest.raises(RuntimeError, match="incompatible tensor type"):
        other.data = logits
    assert torch.from_dlpack(logits.detach()).equal(logits)


@pytest.mark.filterwarnings("error:sampled_softmax.patch")
@pytest.mark.parametrize("detach", ["detach", "detach_"])
def test_detached_logits_cost_no_product_and_outlast_the_step(detach):
    (linear, plain), input = twins(3), torch.randn(6, D)
    loss_of(logits := linear(input)).backward()
    assert not logits._is_view()
    kept = getattr(logits, detach)()
    torch.optim.AdamW(linear.parameters(), 1.0, fused=True).step()
    assert not kept.requires_grad and kept.argmax(1).equal(plain(input).argmax(1))
    with pytest.warns(UserWarning, match="square"):
        squares = kept.square()
    assert_close(squares, plain(input).square())
    assert not squares.requires_grad


def test_forward_mode_is_the_layers_own():
    def tangent(linear):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(loss_of(linear(forward_ad.make_dual(*given)))).tangent

    given, (patched, plain) = torch.randn(2, 6, D), twins()
    with pytest.warns(UserWarning, match="forward-mode"):
        assert_close(tangent(patched), tangent(plain))


def test_errors_that_name_patch_and_the_cause():
    linear, input = twins(3)[0], torch.randn(6, D)
    with pytest.raises(RuntimeError, match=r"patch.*vectorize"):
        torch.autograd.functional.jacobian(lambda x: linear(x).logsumexp(1), input, vectorize=True)
    loss = checkpoint(loss_of, logits := linear(input), use_reentrant=False, early_stop=False)
    loss = checkpoint(lambda x: loss_of(x).square(), logits, use_reentrant=False) + loss
    logits.square()
    with pytest.raises(RuntimeError, match=r"square computed a patched.*checkpointed"):
        loss.backward()


def test_the_first_proposal_takes_few_rows_at_a_time(monkeypatch):
    sizes, linear = [], F.linear
    monkeypatch.setattr(F, "linear", lambda x, *others: sizes.append(len(x)) or linear(x, *others))
    layer = patch(nn.Linear(1, 3_000_000), "auto")
    F.cross_entropy(layer(torch.randn(6, 1)), torch.arange(6))
    assert sizes == [2, 2, 2]


@pytest.mark.parametrize("register", ["register_hook", "register_prehook"])
def test_a_hook_that_would_never_be_called_is_refused(register):
    logits, called = twins()[0](torch.randn(6, D)), []
    with pytest.raises(RuntimeError, match="retain_grad"):
        getattr(logits.grad_fn, register)(lambda *_: called.append(True))
    with pytest.warns(UserWarning, match="retain_grad"):
        logits.retain_grad()
    getattr(logits.grad_fn, register)(lambda *_: called.append(True))
    loss_of(logits).backward()
    assert called
