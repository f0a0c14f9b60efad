"""``divergence`` with its backward pass, beside TRL's function and beside its two products."""

import torch
import torch.nn.functional as F
from trl.kernels import chunked_divergence

from sampled_softmax import functional
from sampled_softmax._sampling.sizes import EXACT_GRADIENT_SAMPLES
from sampled_softmax.harness.bench.worker import peak_meter

ROWS = 1024
SHAPES = (768, 50_257), (1024, 151_936)  # d and V, of both models
BETAS = 0.0, 1.0, 0.5
CHUNKS = 32_768, 2048, 512, 128  # of classes. TRL's trainer uses the first
PRODUCTS = "mm", "mm-4096", "onednn-4096"


def contenders(d, classes, beta):
    """Functions that take one step, by name."""
    torch.manual_seed(0)
    hidden = torch.randn(ROWS, d, requires_grad=True)
    weight = torch.randn(classes, d).mul_(3 / d**0.5).requires_grad_()
    teacher = hidden.detach() + 0.3 * torch.randn(ROWS, d), weight.detach().clone()
    operands = (hidden.detach(), weight.detach()), teacher
    logits = torch.empty(ROWS * classes)  # not in memory until it is written to

    def step(values):
        return lambda: torch.autograd.grad(values().mean(), (hidden, weight))

    def ours(k):
        return functional.divergence(hidden, weight, *teacher, beta=beta, gradient_samples=k)

    def trl(chunk):
        chunked_divergence.VOCAB_CHUNK_SIZE = chunk
        function = chunked_divergence.ChunkedDivergenceFunction
        return function.apply(hidden, weight, None, *teacher, None, beta)[0]

    def by_mm(size):
        for rows, table in operands:
            for part in table.split(size):
                torch.mm(rows, part.T, out=logits[: ROWS * len(part)].view(ROWS, -1))

    def by_onednn():
        for rows, table in operands:
            rows = rows.to_mkldnn()
            for part in table.split(4096):
                F.linear(rows, part)

    return {
        "ours": step(lambda: ours(EXACT_GRADIENT_SAMPLES)),
        "ours, exact gradient": step(lambda: ours(None)),
        **{f"trl:{chunk}": step(lambda chunk=chunk: trl(chunk)) for chunk in CHUNKS},
        "mm": lambda: by_mm(classes),
        "mm-4096": lambda: by_mm(4096),
        "onednn-4096": by_onednn,
    }


def peak_megabytes(name, d, classes, beta):
    """What a step adds to the resident size of a process that does nothing else."""
    step = contenders(d, classes, beta)[name]
    peak = peak_meter("cpu")
    step()
    return {"peak_mb": peak()}
