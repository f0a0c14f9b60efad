"""Three losses, as each library computes them."""

from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

import sampled_softmax
from sampled_softmax._sampling.sizes import EXACT_GRADIENT_SAMPLES

LOSSES = "cross-entropy", "log_probs", "divergence"


class Inputs(NamedTuple):
    hidden: Tensor
    weight: Tensor
    target: Tensor
    advantages: Tensor
    teacher_hidden: Tensor
    teacher_weight: Tensor


class Contender(NamedTuple):
    loss: str
    name: str
    settings: dict  # by their names, functions of the inputs


def policy_loss(log_probs, inputs):
    return -(inputs.advantages * log_probs).mean()


def logits_of(hidden, weight):
    return F.linear(hidden, weight).float()


def cross_entropy(x):
    return F.cross_entropy(logits_of(x.hidden, x.weight), x.target)


def log_probs(x):
    losses = F.cross_entropy(logits_of(x.hidden, x.weight), x.target, reduction="none")
    return policy_loss(-losses, x)


def divergence(x):
    student = logits_of(x.hidden, x.weight).log_softmax(1)
    teacher = logits_of(x.teacher_hidden, x.teacher_weight).log_softmax(1)
    return F.kl_div(student, teacher, reduction="batchmean", log_target=True)


PLAIN = dict(zip(LOSSES, (cross_entropy, log_probs, divergence), strict=True))


def of_torch(_):
    for loss, function in PLAIN.items():
        yield Contender(loss, "torch", {"": function})
        yield Contender(loss, "torch.compile", {"": torch.compile(function, dynamic=False)})


def of_ours(inputs):
    functional = sampled_softmax.functional
    k = {"gradient_samples": EXACT_GRADIENT_SAMPLES}  # patch's default, but for a tiny vocabulary
    name = f"ours, {sampled_softmax.kernel(inputs.hidden.device)}"

    def patched(**options):
        head = torch.nn.Linear(*reversed(inputs.weight.shape), bias=False, device="meta")
        head.weight = inputs.weight
        sampled_softmax.patch(head, **options)
        return lambda x: F.cross_entropy(head(x.hidden).float(), x.target)

    def exact(x):
        return functional.exact_cross_entropy(x.hidden, x.weight, x.target)

    def log_probs(x):
        return policy_loss(functional.log_probs(x.hidden, x.weight, x.target, **k).log_probs, x)

    def divergence(x):
        operands = x.hidden, x.weight, x.teacher_hidden, x.teacher_weight
        return functional.divergence(*operands, **k).mean()

    yield Contender("cross-entropy", f"{name}: patch", {"": patched(**k)})
    yield Contender("cross-entropy", f'{name}: patch, "auto"', {"": patched(num_samples="auto")})
    yield Contender("cross-entropy", f"{name}: exact gradient", {"": exact})
    yield Contender("log_probs", name, {"": log_probs})
    yield Contender("divergence", name, {"": divergence})


def of_trl(inputs):
    from trl.kernels import ChunkedLogProbFunction

    def log_probs(x, chunk):
        given = x.hidden, x.weight, None, x.target, 1.0, chunk, None, 1.0, ()
        return ChunkedLogProbFunction.apply(*given)[0]

    def cross_entropy(x, chunk):
        return -log_probs(x, chunk).mean()

    def weighted(x, chunk):
        return policy_loss(log_probs(x, chunk), x)

    def divergence(x):
        from trl.kernels.chunked_divergence import ChunkedDivergenceFunction

        given = x.hidden, x.weight, None, x.teacher_hidden, x.teacher_weight, None, 0.0
        return ChunkedDivergenceFunction.apply(*given, 1.0, 1.0, None, 1.0, None)[0].mean()

    chunks = 8192, 32_768, 65_536
    for loss, function in (("cross-entropy", cross_entropy), ("log_probs", weighted)):
        yield Contender(loss, "TRL", {f"chunk {n}": partial(function, chunk=n) for n in chunks})
    yield Contender("divergence", "TRL", {"": divergence})


def of_liger(_):
    from liger_kernel.transformers import functional

    def cross_entropy(x, **options):
        return functional.liger_fused_linear_cross_entropy(x.hidden, x.weight, x.target, **options)

    def log_probs(x, **options):
        return policy_loss(-cross_entropy(x, reduction="none", **options), x)

    def divergence(x):
        operands = x.hidden, x.weight, x.teacher_hidden, x.teacher_weight
        return functional.liger_fused_linear_jsd(*operands, jsd_beta=0.0)

    for loss, function in (("cross-entropy", cross_entropy), ("log_probs", log_probs)):
        larger = {f"chunk_mem_const {n}": partial(function, chunk_mem_const=n) for n in (32, 256)}
        yield Contender(loss, "Liger", {"": function} | larger)
    yield Contender("divergence", "Liger", {"": divergence})


def of_cut_cross_entropy(_):
    from cut_cross_entropy import linear_cross_entropy

    def cross_entropy(x, **options):
        return linear_cross_entropy(x.hidden, x.weight, x.target, **options)

    def log_probs(x, **options):
        return policy_loss(-cross_entropy(x, reduction="none", **options), x)

    for loss, function in (("cross-entropy", cross_entropy), ("log_probs", log_probs)):
        yield Contender(loss, "Cut Cross-Entropy", {"": function})


LIBRARIES = {
    "sampled_softmax": of_ours,
    "torch": of_torch,
    "trl": of_trl,
    "liger_kernel": of_liger,
    "cut_cross_entropy": of_cut_cross_entropy,
}
