"""A patched layer beside a twin that is not patched, and code to run on the logits of each."""

import copy
import warnings

import torch
import torch.nn.functional as F
from torch import nn

from sampled_softmax import patch

V, D = 11, 4


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, how):
        return {"copy": x.clone, "same": lambda: x, "new": lambda: x + 1, "read": x.square}[how]()

    @staticmethod
    def backward(ctx, grad):
        return 2 * grad, None


def twins(num_samples=V, gradient_samples=None, **options):
    """With every class as a candidate, the patched one has the exact loss."""
    linear = nn.Linear(D, V, **options)
    return patch(copy.deepcopy(linear), num_samples, gradient_samples=gradient_samples), linear


def outcome(linear, use, shape=(2, 3)):
    """The result of ``use(logits, extra)``, all gradients, and the warnings."""
    torch.manual_seed(1)
    input = torch.randn(*shape, D, dtype=linear.weight.dtype, requires_grad=True)
    extra = nn.Parameter(torch.randn(V, dtype=linear.weight.dtype))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = use(linear(input), extra)
        linear.zero_grad()
        if result.requires_grad:
            weights = torch.linspace(0.5, 2, result.numel()).view(result.shape)
            (result * weights).sum().backward()
        grads = [each.grad for each in (input, extra, *linear.parameters())]
        result = result.detach().flip(())  # an ordinary tensor
    return [result, *grads], [str(each.message) for each in caught]


def target_for(logits, dim=1):
    shape = [size for place, size in enumerate(logits.shape) if place != dim]
    numbers = torch.arange(torch.Size(shape).numel(), device=logits.device)
    return (numbers * 5 % min(8, logits.shape[dim])).masked_fill(numbers % 4 == 3, -100).view(shape)


def loss_of(logits, **options):
    flat = logits.reshape(-1, logits.shape[-1])
    return F.cross_entropy(flat, target_for(flat), **options)


def as_it_is(logits, **options):
    return F.cross_entropy(logits, target_for(logits), **options)
