"""What the benchmark times. Each contender builds a function of the step's targets."""

import ctypes
import itertools
import platform
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import sampled_softmax as lib

from ..training.methods import AdaptiveSoftmax
from . import language
from .work import (
    KERNEL,
    Contender,
    Shape,
    Work,
    chunked_loss,
    forward_backward,
    hidden_for,
    sampled_by_hand,
)


def _ours(precision: torch.dtype = torch.float32, kind: str = "", **options: Any) -> Any:
    def build(shape: Shape, _: None) -> Work:
        proposal: lib.Proposal | None = lib.LogUniform(shape.classes) if kind == "fixed" else None
        proposal = lib.Adaptive(shape.classes, shape.width) if kind == "adaptive" else proposal
        head = lib.SampledSoftmax(*shape[1:], proposal=proposal, **options)
        if kind == "excluding":  # ids by Zipf's law, so most are in the sample
            seen = (shape.classes ** torch.rand(shape.rows, 200)).long() - 1
            return forward_backward(shape, head, partial(head, exclude=seen))
        if precision == torch.float32:
            return forward_backward(shape, head, head)
        return forward_backward(
            shape, head, torch.autocast(head.weight.device.type, precision)(head)
        )

    return build


def _autograd(shape: Shape, _: None) -> Work:
    linear = nn.Linear(shape.width, shape.classes)
    return forward_backward(shape, linear, partial(sampled_by_hand, linear, shape.samples))


def _adaptive_softmax(shape: Shape, div_value: float) -> Work:
    head = AdaptiveSoftmax(shape.width, shape.classes, div_value)
    return forward_backward(shape, head, head)


def _full(hidden: Tensor, linear: nn.Linear, target: Tensor, _: None) -> Tensor:
    return F.cross_entropy(linear(hidden), target)


def _chunked(hidden: Tensor, linear: nn.Linear, target: Tensor, rows: int) -> Tensor:
    return chunked_loss(hidden, linear.weight, linear.bias, target, rows)


def _exact(hidden: Tensor, linear: nn.Linear, target: Tensor, _: None) -> Tensor:
    return lib.functional.exact_cross_entropy(hidden, linear.weight, target, bias=linear.bias)


def _topk(hidden: Tensor, linear: nn.Linear, target: Tensor, _: None, **filters: Any) -> Tensor:
    return lib.functional.topk(hidden, linear.weight, 10, bias=linear.bias, **filters)[0]


def _seen(linear: nn.Linear, target: Tensor) -> Tensor:
    return torch.randint(linear.out_features, (len(target), 200))


def _topk_unseen(hidden: Tensor, linear: nn.Linear, target: Tensor, _: None) -> Tensor:
    return _topk(hidden, linear, target, None, exclude=_seen(linear, target))


def _topk_among(hidden: Tensor, linear: nn.Linear, target: Tensor, _: None) -> Tensor:
    return _topk(hidden, linear, target, None, among=torch.arange(0, linear.out_features, 10))


def _rank(hidden: Tensor, linear: nn.Linear, target: Tensor, _: None) -> Tensor:
    seen = _seen(linear, target)
    return lib.functional.rank(hidden, linear.weight, target, bias=linear.bias, exclude=seen)


def _on_linear(loss: Callable[..., Tensor], backward: bool = True) -> Any:
    def build(shape: Shape, setting: Any) -> Work:
        linear = nn.Linear(shape.width, shape.classes)
        if backward:
            return forward_backward(shape, linear, lambda h, y: loss(h, linear, y, setting))
        hidden = hidden_for(shape)
        return torch.no_grad()(lambda target: loss(hidden, linear, target, setting))

    return build


def _matmuls(shape: Shape, route: str) -> Work:
    """The three products that any sampled softmax needs, on operands laid out beforehand."""
    n = shape.rows
    d = shape.width
    m = shape.samples
    block = min(m, 1024) if route.endswith("blocks") else m
    sizes = [(n, block, d), (n, d, block), (block, d, n)]
    pairs = [
        (torch.randn(rows, inner), torch.randn(columns, inner)) for rows, columns, inner in sizes
    ]
    repeats = max(1, m // block) if m % block == 0 else None
    if repeats is None:
        raise ValueError("m is not a whole number of blocks")
    if route.startswith("onednn"):
        pairs = [(a.to_mkldnn(), b.to_mkldnn()) for a, b in pairs]

    def work(_: Tensor) -> None:
        for a, b in pairs * repeats:
            F.linear(a, b)

    return work


def _logits(shape: Shape, setting: tuple[str, int, int]) -> Work:
    """The one product that an exact loss needs, a tile of rows and classes at a time."""
    route, rows, classes = setting
    lefts = torch.randn(shape.rows, shape.width).split(rows)
    rights = torch.randn(shape.classes, shape.width).split(classes)
    if route == "onednn":
        lefts, rights = ([each.to_mkldnn() for each in side] for side in (lefts, rights))

    def work(_: Tensor) -> None:
        for right, left in itertools.product(rights, lefts):
            F.linear(left, right)

    return work


def _candidates_logits(shape: Shape, setting: tuple[str, int, int]) -> Work:
    """The one product that a thinned gradient needs."""
    return _logits(shape._replace(classes=min(shape.samples, shape.classes)), setting)


def _zeroing(shape: Shape, _: None) -> Work:
    """The least that a dense gradient can add: clearing a table that is already in memory."""
    table = torch.zeros(shape.classes, shape.width)
    return lambda _: table.zero_()


def _whole_step(indexed: bool = False, samples: int | None = None, **options: Any) -> Any:
    def build(shape: Shape, _: None) -> Work:
        proposal = lib.Indexed(shape.classes, shape.width) if indexed else None
        sizes = shape.width, shape.classes, samples or shape.samples
        head = lib.SampledSoftmax(*sizes, proposal=proposal, sparse=True, **options)
        optimizer = lib.optim.RowAdam(head.parameters())
        gradients = forward_backward(shape, head, head)

        def work(target: Tensor) -> None:
            gradients(target)
            lib.optim.clip_grad_norm_(head.parameters(), 1.0)
            optimizer.step()

        work(torch.zeros(shape.rows, dtype=torch.long))  # the optimizer's state is not extra memory
        return work

    return build


_ONLY_AVX2 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
}
_TILES = [("mm", 1024, 1024), ("onednn", 512, 1024), ("onednn", 1024, 1024), ("onednn", 4096, 1024)]
_SMALL_TILES = [("mm", 256, 1024), ("mm", 2048, 512), ("onednn", 256, 512), ("onednn", 2048, 512)]
_SPARSE = _ours(sparse=True)
_THINNED = _ours(sparse=True, gradient_samples=32)
SUITES = {
    "layer": {
        "ours": Contender(_SPARSE),
        "ours-bfloat16": Contender(_ours(torch.bfloat16, sparse=True)),
        "ours-dense": Contender(_ours(), tables=2),
        "ours-unreduced": Contender(_ours(sparse=True, reduction="none")),
        "ours-avx2": Contender(_SPARSE, environment={KERNEL: "avx2", **_ONLY_AVX2}),
        "ours-torch": Contender(_SPARSE, environment={KERNEL: "torch"}),
        "ours-torch-avx2": Contender(_SPARSE, environment={KERNEL: "torch", **_ONLY_AVX2}),
        "ours-thinned": Contender(_THINNED),
        "ours-thinned-bfloat16": Contender(_ours(torch.bfloat16, sparse=True, gradient_samples=32)),
        "ours-thinned-dense": Contender(_ours(gradient_samples=32), tables=2),
        "ours-thinned-torch": Contender(_THINNED, environment={KERNEL: "torch"}),
        "ours-excluding": Contender(_ours(kind="excluding", sparse=True)),
        "ours-thinned-excluding": Contender(
            _ours(kind="excluding", sparse=True, gradient_samples=32)
        ),
        # With no refresh of the proposal, peak memory does not depend on the number of steps.
        "ours-fixed": Contender(_ours(kind="fixed", sparse=True)),
        "ours-thinned-fixed": Contender(_ours(kind="fixed", sparse=True, gradient_samples=32)),
        "ours-adaptive": Contender(_ours(kind="adaptive", sparse=True)),
        "ours-adaptive-dense": Contender(_ours(kind="adaptive"), tables=2),
        "matmuls": Contender(_matmuls, ("mm", "mm-blocks", "onednn", "onednn-blocks"), tables=0),
        "matmul": Contender(_candidates_logits, _TILES + _SMALL_TILES, tables=0),
        "zeroing": Contender(_zeroing),
        "tensorflow": Contender(None, (1, 2), tables=3),
        "autograd": Contender(_autograd),
        "adaptive-softmax": Contender(_adaptive_softmax, (2.0, 4.0), logits=0.3),
        "ours-exact": Contender(_on_linear(_exact), tables=2),
        "linear-cross-entropy": Contender(_on_linear(_chunked), (64, 256, 1024), 4, 0.2),
        "full": Contender(_on_linear(_full), tables=2, logits=3),
    },
    "language": language.SUITE,
    "step": {
        "ours-step": Contender(_whole_step(), tables=2),
        "ours-indexed": Contender(_whole_step(indexed=True), tables=2),
        "ours-4096": Contender(_whole_step(samples=4096), tables=2),
        "ours-thinned": Contender(_whole_step(gradient_samples=32), tables=2),
        "ours-cosine": Contender(_whole_step(normalize=True), tables=2),
        "ours-capped": Contender(_whole_step(softcap=30.0), tables=2),
    },
    "exact": {
        "ours-exact": Contender(_on_linear(_exact, backward=False)),
        "ours-topk": Contender(_on_linear(_topk, backward=False)),
        "ours-topk-unseen": Contender(_on_linear(_topk_unseen, backward=False)),
        "ours-topk-among": Contender(_on_linear(_topk_among, backward=False)),
        "ours-rank": Contender(_on_linear(_rank, backward=False)),
        "matmul": Contender(_logits, _TILES, 2),
        "linear-cross-entropy": Contender(_on_linear(_chunked, False), (64, 256, 1024), 1, 0.1),
    },
}


def torch_step(spec: dict[str, Any], targets: Any) -> Callable[[int], object]:
    torch.manual_seed(0)
    torch.set_num_threads(spec["threads"])
    device = torch.device(spec["device"])
    build = SUITES[spec["suite"]][spec["name"]].build
    assert build is not None
    if device.type != "cpu":
        torch.set_default_device(device)
    work = build(Shape(*spec["shape"]), spec["setting"])
    batches = torch.tensor(targets)
    if platform.libc_ver()[0] == "glibc":  # or steps could hide in memory that building freed
        ctypes.CDLL(None).malloc_trim(0)
    return lambda index: work(batches[index % len(batches)])
