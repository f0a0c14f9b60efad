"""Where the gradients of rows cancel, their thinnings' noise cancels too."""

import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from layers import capped
from reference import gradients
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from sampled_softmax import patch
from sampled_softmax.functional import log_probs

V, D, K = 600, 12, 8


@pytest.fixture
def linear():
    linear = nn.Linear(D, V)
    nn.init.normal_(linear.weight, std=0.5)
    return linear


def by_function(linear, hidden, target):
    return log_probs(hidden, linear.weight, target, gradient_samples=K).log_probs.sum()


def by_summed_loss(linear, hidden, target):
    return -F.cross_entropy(linear(hidden), target, reduction="sum")


def with_logsumexp_first(linear, hidden, target):
    log_z = (logits := linear(hidden)).logsumexp(1)
    return (logits.gather(1, target[:, None])[:, 0] - log_z).sum()


ROUTES = pytest.mark.parametrize("route", [by_function, by_summed_loss, with_logsumexp_first])


def text(rows=10):
    return torch.randn(rows, D, requires_grad=True), torch.randint(V, (rows,))


def gradient(linear, loss):
    linear.zero_grad()
    loss.backward()
    return linear.weight.grad.clone()


@ROUTES
@pytest.mark.parametrize("reentrant", [None, False, True])
def test_equal_texts_in_two_calls_give_no_gradient(kernel, linear, route, reentrant):
    call, rows = partial(route, patch(linear, gradient_samples=K)), text()
    if reentrant is not None:
        call = partial(checkpoint, call, use_reentrant=reentrant)
    chosen = call(*rows)
    torch.rand(5)  # as dropout or a data loader may draw
    assert gradient(linear, chosen - call(*rows)).abs().max() < 1e-5
    assert gradient(linear, call(*rows)).abs().max() > 0.1


def test_equal_rows_of_one_call_give_no_gradient(kernel, linear):
    hidden, target = text(1)
    found = log_probs(hidden.expand(2, -1), linear.weight, target.expand(2), gradient_samples=K)
    assert gradient(linear, found.log_probs[0] - found.log_probs[1]).abs().max() < 1e-6


@pytest.mark.long
def test_texts_that_share_a_start_have_the_error_of_their_ends_alone(linear):
    (chosen, target), ours = text(200), patch(copy.deepcopy(linear))
    rejected = torch.cat([chosen[:-4], torch.randn(4, D)])

    def margin(layer):
        return by_summed_loss(layer, chosen, target) - by_summed_loss(layer, rejected, target)

    true = gradient(linear, margin(linear))
    error = gradient(ours, margin(patch(ours, gradient_samples=128))) - true
    assert 0 < error.square().sum() < 0.1 * true.square().sum()


@ROUTES
@pytest.mark.parametrize("reentrant", [None, False, True])
def test_each_step_draws_anew_even_under_a_frozen_head(linear, route, reentrant):
    call = partial(route, patch(linear.requires_grad_(False), gradient_samples=K))
    if reentrant is not None:
        call = partial(checkpoint, call, use_reentrant=reentrant)
    (hidden, target), losses, found = text(), [], []
    for _ in range(3):
        losses.append(call(hidden, target))  # kept, as for a log
        losses[-1].backward()
        found.append(hidden.grad)
        hidden.grad = None
    assert not (found[0].equal(found[1]) or found[1].equal(found[2]))


@ROUTES
def test_checkpointing_repeats_the_draws_of_two_calls(linear, route):
    call, texts = partial(route, patch(linear, gradient_samples=K)), (text(), text())

    def steps(call):
        torch.manual_seed(1)
        return [gradient(linear, call(*texts[0]) - call(*texts[1])) for _ in range(2)]

    assert_close(steps(partial(checkpoint, call, use_reentrant=False)), steps(call))


def test_a_seed_settles_the_gradient_whatever_came_before(linear):
    def step():
        torch.manual_seed(3)
        return gradient(linear, by_function(linear, *rows))

    rows = text()
    first, never_used = step(), by_function(linear, *rows)
    torch.manual_seed(4)
    never_used = never_used + by_function(linear, *rows)
    assert step().equal(first)


@pytest.mark.parametrize("has_targets", [True, False])
def test_a_batch_averages_the_noise_of_different_rows(linear, has_targets):
    """A new model's rows have one softmax, and would keep the same classes at one offset."""
    rows = capped(500, interpreted=100)
    hidden, target = 0.01 * torch.randn(rows, D), torch.randperm(V)[:rows]
    target = target if has_targets else torch.full_like(target, -100)
    bias = torch.zeros(V, requires_grad=True)
    found = log_probs(hidden, linear.weight, target, bias=bias, gradient_samples=K)
    assert gradients(found.logsumexp.sum(), bias)[0].count_nonzero() > V // 2
