"""Each public call with each option, at a usual size and with one size ten times as large."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import nn

import sampled_softmax as lib
from sampled_softmax import functional


class Sizes(NamedTuple):
    rows: int = 256
    width: int = 64
    classes: int = 30_000
    samples: int = 512  # or the k of a thinning or a ranking
    listed: int = 20  # ids in a row's list, or targets


def _batch(sizes):
    hidden = torch.randn(sizes.rows, sizes.width, requires_grad=True)
    return hidden, torch.randint(1, sizes.classes, (sizes.rows,))


def _lists(sizes, rows=None):
    return torch.randint(sizes.classes, (rows or sizes.rows, sizes.listed))


def _step(loss, *leaves):
    return lambda: torch.autograd.grad(loss().sum(), leaves)


def layer(options=lambda _: {}, call=lambda _: {}, is_training=True, has_lists=False):
    def build(sizes):
        given = {"num_samples": sizes.samples, "sparse": True} | options(sizes)
        head = lib.SampledSoftmax(sizes.width, sizes.classes, **given).train(is_training)
        hidden, target = _batch(sizes)
        hidden = hidden.to(head.weight.dtype)
        target = _lists(sizes) if has_lists else target
        others = call(sizes)
        return _step(lambda: head(hidden, target, **others), hidden, head.weight)

    return build


def with_options(**options):
    return layer(lambda _: options)


def with_proposal(build):
    return layer(lambda sizes: {"proposal": build(sizes)})


def method(use):
    def build(sizes):
        head, (hidden, target) = lib.SampledSoftmax(sizes.width, sizes.classes), _batch(sizes)
        lists = _lists(sizes)
        return torch.no_grad()(lambda: use(head, hidden, target, lists, sizes))

    return build


def function(loss):
    def build(sizes):
        hidden, target = _batch(sizes)
        weight = torch.randn(sizes.classes, sizes.width).mul_(0.2).requires_grad_()
        proposal = lib.LearnedUnigram(sizes.classes)
        return _step(lambda: loss(hidden, weight, target, proposal, sizes), hidden)

    return build


def patched(use, **options):
    def build(sizes):
        head = lib.patch(nn.Linear(sizes.width, sizes.classes), **options)
        (hidden, target), lists = _batch(sizes), _lists(sizes)
        return _step(lambda: use(head(hidden), target, lists), hidden, head.weight)

    return build


def optimizer_step(**options):
    def build(sizes):
        head = lib.SampledSoftmax(sizes.width, sizes.classes, sizes.samples, sparse=True)
        optimizer, batch = lib.optim.RowAdam(head.parameters(), **options), _batch(sizes)

        def step():
            optimizer.zero_grad()
            head(*batch).backward()
            lib.optim.clip_grad_norm_(head.parameters(), 1.0)
            optimizer.step()

        return step

    return build


def _divergence(**options):
    def loss(h, w, _, __, sizes):
        k = None if options.get("gradient_samples", 1) is None else sizes.samples // 2
        return functional.divergence(h, w, h.flip(0), w, **options | {"gradient_samples": k})

    return function(loss)


def _two_towers(h, w, y, _, sizes):
    ids = torch.arange(sizes.samples)
    sample = functional.Candidates(ids, torch.full(ids.shape, 0.1), torch.full(y.shape, 0.1))
    return functional.two_tower_cross_entropy(h, w[y], y, w[ids], sample)


def _in_chunks(logits, target, _):
    parts = zip(logits.split(64), target.split(64), strict=True)
    return sum(F.cross_entropy(*part) for part in parts)


def _kl_div(logits, *_):
    return F.kl_div(logits.log_softmax(1), (2 * logits.detach()).softmax(1), reduction="sum")


CALLS = {
    "layer": with_options(),
    "layer, dense": with_options(sparse=False),
    "layer, auto": with_options(num_samples="auto"),
    "layer, thinned": layer(lambda sizes: {"gradient_samples": sizes.samples // 16}),
    "layer, eval": layer(lambda _: {"sparse": False}, is_training=False),
    **{f"layer, {x}": with_options(estimator=x) for x in ("css", "importance")},
    **{f"layer, {x}": with_options(sampling=x) for x in ("iid", "unique", "bernoulli")},
    "layer, groups": layer(lambda sizes: {"groups": sizes.listed}),
    "layer, normalize": with_options(normalize=True, temperature=0.1),
    "layer, softcap": with_options(softcap=30.0),
    "layer, reduction": with_options(reduction="none"),
    "layer, label_smoothing": with_options(label_smoothing=0.1),
    "layer, bfloat16": with_options(dtype=torch.bfloat16),
    "layer, excluded": with_options(excluded=[0]),
    "layer, class_weight": layer(lambda sizes: {"class_weight": torch.rand(sizes.classes)}),
    "layer, several targets": layer(has_lists=True),
    "layer, exclude": layer(call=lambda sizes: {"exclude": _lists(sizes)}),
    "layer, one exclude": layer(call=lambda sizes: {"exclude": _lists(sizes, 1)}),
    "layer, exclude and label_smoothing": layer(
        lambda _: {"label_smoothing": 0.1}, lambda sizes: {"exclude": _lists(sizes)}
    ),
    "Uniform": with_proposal(lambda sizes: lib.Uniform(sizes.classes)),
    "Unigram": with_proposal(lambda sizes: lib.Unigram(torch.rand(sizes.classes))),
    "Adaptive": with_proposal(lambda sizes: lib.Adaptive(sizes.classes, sizes.width)),
    "Indexed": with_proposal(lambda sizes: lib.Indexed(sizes.classes, sizes.width)),
    "RowAdam": optimizer_step(),
    "RowAdam, rowwise": optimizer_step(rowwise=True, weight_decay=0.01),
    "log_prob": method(lambda head, h, *_: head.log_prob(h)),
    "topk": method(lambda head, h, _, __, sizes: head.topk(h, sizes.samples)),
    "topk, exclude": method(lambda head, h, _, lists, __: head.topk(h, 10, exclude=lists)),
    "topk, among": method(
        lambda head, h, _, lists, __: head.topk(h, 10, among=lists[0], log_probs=False)
    ),
    "rank": method(lambda head, h, y, lists, _: head.rank(h, y, exclude=lists)),
    "sampled_cross_entropy": function(
        lambda h, w, y, q, sizes: functional.sampled_cross_entropy(
            h, w, y, q, num_samples=sizes.samples, sparse=True
        )
    ),
    "exact_cross_entropy": function(lambda h, w, y, *_: functional.exact_cross_entropy(h, w, y)),
    "log_probs": function(
        lambda h, w, y, _, sizes: (
            functional.log_probs(h, w, y, gradient_samples=sizes.samples // 2).log_probs
        )
    ),
    "log_probs, exact entropy": function(lambda h, w, y, *_: functional.log_probs(h, w, y).entropy),
    **{f"divergence, beta={beta}": _divergence(beta=beta) for beta in (0, 0.5, 1)},
    "divergence, exact": _divergence(gradient_samples=None),
    "tower_cross_entropy": function(
        lambda h, w, y, q, sizes: functional.tower_cross_entropy(
            h, w.detach().__getitem__, y, q, num_samples=sizes.samples
        )
    ),
    "two_tower_cross_entropy": function(_two_towers),
    "in_batch_cross_entropy": function(
        lambda h, w, y, *_: functional.in_batch_cross_entropy(h, w[y], y, torch.full(y.shape, 1e-3))
    ),
    "patch": patched(lambda s, y, _: F.cross_entropy(s, y)),
    "patch, auto": patched(lambda s, y, _: F.cross_entropy(s, y), num_samples="auto"),
    "patch, all": patched(lambda s, y, _: F.cross_entropy(s, y), num_samples="all"),
    "patch, sparse": patched(lambda s, y, _: F.cross_entropy(s, y), sparse=True),
    "patch, label_smoothing": patched(lambda s, y, _: F.cross_entropy(s, y, label_smoothing=0.1)),
    "patch, in chunks": patched(_in_chunks),
    "patch, gather": patched(lambda s, _, lists: s.log_softmax(1).gather(1, lists)),
    "patch, topk": patched(lambda s, _, lists: s.topk(lists.shape[1]).values),
    "patch, entropy": patched(lambda s, *_: s.softmax(1) * s.log_softmax(1)),
    "patch, kl_div": patched(_kl_div),
}
