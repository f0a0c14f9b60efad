"""One library's rows of the table: agreement, time and peak memory of three losses.

    python losses.py DEVICE LIBRARY OUT.json

A step is the forward and the backward pass, in half precision. The truth is torch's, in float32.
"""

import json
import math
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

import sampled_softmax
from sampled_softmax._sampling.sizes import EXACT_GRADIENT_SAMPLES

DEVICE = torch.device(sys.argv[1])
ON_CARD = DEVICE.type == "cuda"
ROWS, WIDTH, CLASSES = (8192, 1024, 151_936) if ON_CARD else (8, 16, 256)
DTYPE = torch.bfloat16
if ON_CARD and not torch.cuda.is_bf16_supported(including_emulation=False):
    DTYPE = torch.float16
TIMED = 7 if ON_CARD else 1
# Of the value's error over its size, and of the gradient's squared error over its squared norm
MOST_ERRORS = 0.02, 0.05


class Inputs(NamedTuple):
    hidden: Tensor
    weight: Tensor
    target: Tensor
    advantages: Tensor
    teacher_hidden: Tensor
    teacher_weight: Tensor


def made_up_inputs():
    """A softmax about as peaked as a trained model's, and a teacher that is near it."""
    torch.manual_seed(0)
    with DEVICE:
        hidden = torch.randn(ROWS, WIDTH)
        weight = torch.randn(CLASSES, WIDTH).mul_(4 / math.sqrt(WIDTH))
        return Inputs(
            hidden=hidden.to(DTYPE).requires_grad_(),
            weight=weight.to(DTYPE).requires_grad_(),
            target=((CLASSES + 1) ** torch.rand(ROWS) - 1).long().clamp(max=CLASSES - 1),
            advantages=torch.rand(ROWS),
            teacher_hidden=(hidden + 0.25 * torch.randn(ROWS, WIDTH)).to(DTYPE),
            teacher_weight=weight.to(DTYPE),
        )


def of_torch():
    def logits(x):
        return F.linear(x.hidden, x.weight).float()

    def divergence(x):
        teacher = F.linear(x.teacher_hidden, x.teacher_weight).float().log_softmax(1)
        return F.kl_div(logits(x).log_softmax(1), teacher, reduction="batchmean", log_target=True)

    return {
        "patch": lambda x: F.cross_entropy(logits(x), x.target),
        "log_probs": lambda x: policy_loss(
            -F.cross_entropy(logits(x), x.target, reduction="none"), x
        ),
        "divergence": divergence,
    }


def of_ours():
    functional = sampled_softmax.functional
    k = {"gradient_samples": EXACT_GRADIENT_SAMPLES}  # patch's default, but for a tiny vocabulary
    head = sampled_softmax.patch(torch.nn.Linear(WIDTH, CLASSES, bias=False, device="meta"), **k)

    def patched(x):
        logits = torch.func.functional_call(head, {"weight": x.weight}, x.hidden)
        return F.cross_entropy(logits.float(), x.target)

    return {
        "patch": patched,
        "log_probs": lambda x: policy_loss(
            functional.log_probs(x.hidden, x.weight, x.target, **k).log_probs, x
        ),
        "divergence": lambda x: functional.divergence(
            x.hidden, x.weight, x.teacher_hidden, x.teacher_weight, **k
        ).mean(),
    }


def of_trl():
    from trl.kernels import ChunkedLogProbFunction
    from trl.trainer.utils import _CHUNKED_LOGPROB_CHUNK_SIZE

    def log_probs(x):
        given = x.hidden, x.weight, None, x.target, 1.0, _CHUNKED_LOGPROB_CHUNK_SIZE
        return ChunkedLogProbFunction.apply(*given, None, 1.0, ("entropy", "is_top1"))[0]

    def divergence(x):
        from trl.kernels.chunked_divergence import ChunkedDivergenceFunction

        given = x.hidden, x.weight, None, x.teacher_hidden, x.teacher_weight, None, 0.0
        return ChunkedDivergenceFunction.apply(*given, 1.0, 1.0, None, 1.0, None)[0].mean()

    return {
        "patch": lambda x: -log_probs(x).mean(),
        "log_probs": lambda x: policy_loss(log_probs(x), x),
        "divergence": divergence,
    }


def of_liger():
    """Its cross-entropy makes its gradient in the forward pass, so a row's cannot be weighted."""
    from liger_kernel.transformers import functional

    return {
        "patch": lambda x: functional.liger_fused_linear_cross_entropy(
            x.hidden, x.weight, x.target
        ),
        "divergence": lambda x: functional.liger_fused_linear_jsd(
            x.hidden, x.weight, x.teacher_hidden, x.teacher_weight, jsd_beta=0.0
        ),
    }


def of_cut_cross_entropy():
    from cut_cross_entropy import linear_cross_entropy

    return {
        "patch": lambda x: linear_cross_entropy(x.hidden, x.weight, x.target),
        "log_probs": lambda x: policy_loss(
            -linear_cross_entropy(x.hidden, x.weight, x.target, reduction="none"), x
        ),
    }


LIBRARIES = {
    "sampled_softmax": of_ours,
    "torch": of_torch,
    "trl": of_trl,
    "liger_kernel": of_liger,
    "cut_cross_entropy": of_cut_cross_entropy,
}


def policy_loss(log_probs, inputs):
    return -(inputs.advantages * log_probs).mean()


def step(loss, inputs):
    """The gradient is scaled up, as a scaler would for float16."""
    value = loss(inputs).float()
    return value.detach(), torch.autograd.grad(ROWS * value, (inputs.hidden, inputs.weight))


def true_step(name, inputs):
    """In float32, a sixteenth of the rows at a time."""
    weight = inputs.weight.detach().float().requires_grad_()
    hidden = inputs.hidden.detach().float().requires_grad_()
    teacher_weight = inputs.teacher_weight.float()
    value = 0
    for rows in torch.arange(ROWS, device=DEVICE).chunk(16):
        part = Inputs(
            hidden=hidden[rows],
            weight=weight,
            target=inputs.target[rows],
            advantages=inputs.advantages[rows],
            teacher_hidden=inputs.teacher_hidden[rows].float(),
            teacher_weight=teacher_weight,
        )
        total = of_torch()[name](part) * len(rows)
        total.backward()
        value += total.detach() / ROWS
    return value, (hidden.grad, weight.grad)


def errors(name, loss, inputs):
    value, grads = step(loss, inputs)
    true_value, true_grads = true_step(name, inputs)
    relative = [(x - y).norm() / y.norm() for x, y in zip(grads, true_grads, strict=True)]
    return {
        "value_error": float((value / true_value - 1).abs()),
        "gradient_error": float(torch.stack(relative).amax().square()),  # the worse of the two
    }


def now():
    if ON_CARD:
        torch.cuda.synchronize()
    return time.perf_counter()


def time_and_memory(loss, inputs):
    """The peak is beside the inputs, and with the gradients."""
    if ON_CARD:
        torch.cuda.reset_peak_memory_stats()
    held = torch.cuda.memory_allocated() if ON_CARD else 0
    rounds_ms = []
    for _ in range(TIMED):
        start = now()
        step(loss, inputs)
        rounds_ms.append(1000 * (now() - start))
    peak_mb = (torch.cuda.max_memory_allocated() - held) / 1e6 if ON_CARD else None
    return {"median_ms": statistics.median(rounds_ms), "rounds_ms": rounds_ms, "peak_mb": peak_mb}


def measured(library, name, loss, inputs):
    try:
        row = errors(name, loss, inputs) | time_and_memory(loss, inputs)
    except torch.OutOfMemoryError:
        return {"skipped": "out of memory"}
    except Exception as error:
        if library == "sampled_softmax":
            raise
        return {"skipped": f"{type(error).__name__}: {error}".splitlines()[0][:80]}
    found = row["value_error"], row["gradient_error"]
    return row | {"agrees": all(x <= most for x, most in zip(found, MOST_ERRORS, strict=True))}


def main():
    library, out = sys.argv[2], Path(sys.argv[3])
    inputs = made_up_inputs()
    rows = []
    for name, loss in LIBRARIES[library]().items():
        rows.append({"loss": name, **measured(library, name, loss, inputs)})
        out.write_text(json.dumps(rows))
    if library == "sampled_softmax" and not all(row.get("agrees", True) for row in rows):
        sys.exit("a value or a gradient disagrees with torch's")


if __name__ == "__main__":
    main()
