"""Small layers of each kind, and a few steps on them."""

import contextlib

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from sampled_softmax import Adaptive, Indexed, SampledSoftmax, kernel
from sampled_softmax._kernels import compiled
from sampled_softmax._kernels.tiled import tiles

SAMPLINGS = ["iid", "unique", "bernoulli", "stratified"]
ESTIMATORS = ["importance", "css", "logq"]
KINDS = ["dense", "sparse", "adaptive", "indexed", "thinned"]


def make(kind="dense", **options):
    proposal = Adaptive(60, 4, clusters=2) if kind == "adaptive" else None
    proposal = Indexed(60, 4, cells=6) if kind == "indexed" else proposal
    options = {"gradient_samples": 3} | options if kind == "thinned" else options
    return SampledSoftmax(4, 60, 8, proposal=proposal, sparse=kind == "sparse", **options)


def run(head, call=None, steps=4, calls=1, seed=1, rows=lambda step: 12):
    """The losses and gradients of a few steps, with ``calls`` calls before each backward."""
    torch.manual_seed(seed)
    seen = []
    for step in range(steps):
        head.zero_grad()
        input = torch.randn(calls, rows(step), 4, dtype=head.weight.dtype, requires_grad=True)
        targets = torch.randint(9, (calls, rows(step)))
        loss = sum(
            (head if call is None else call)(*batch) for batch in zip(input, targets, strict=True)
        )
        loss.backward()
        grads = [
            each.grad.to_dense().clone()
            for each in (input, *head.parameters())
            if each.requires_grad
        ]
        seen.append([loss.detach(), *grads])
    return seen


@contextlib.contextmanager
def threads(count):
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(1)


def all_finite(loss, head):
    loss.backward()
    return loss.isfinite() and all(p.grad.isfinite().all() for p in head.parameters())


def skewed(v, *shape):
    """Ids by Zipf's law."""
    return ((v + 1) ** torch.rand(shape) - 1).long().clamp(max=v - 1)


@contextlib.contextmanager
def tiles_of(size):
    """Tiles of about this many logits, and no more saved for a backward pass."""
    with pytest.MonkeyPatch.context() as patch:
        if size is not None:
            patch.setattr(tiles, "tile_size", lambda _: size)
            patch.setattr(compiled.loss, "MOST_SAVED", size)
        yield


def device_type():
    return torch.get_default_device().type


def drawing_again():
    """What follows draws the random numbers that were drawn in here."""
    kind = device_type()
    return torch.random.fork_rng([] if kind == "cpu" else [0], device_type=kind)


def for_all(examples=60, **strategies):
    """A property, on each kernel. Triton gets fewer examples, since it interprets or compiles each,
    and fewest if it is one of several kernels."""

    def decorate(check):
        def test(kernel):
            count = examples // 6 if kernel == "triton" else examples
            settings(max_examples=count)(given(**strategies)(check))()

        test.__name__, test.__doc__ = check.__name__, check.__doc__
        return test

    return decorate


def capped(size, interpreted):
    """Triton's interpreter takes milliseconds for each program, so its sizes are capped."""
    return min(size, interpreted) if kernel() == "triton" else size


def sizes_from(*choices, interpreted):
    return st.sampled_from(choices).map(lambda x: capped(x, interpreted))
