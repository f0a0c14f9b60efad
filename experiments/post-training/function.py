"""``log_probs`` with its backward pass, beside TRL's function and beside its floors."""

import threading

import psutil
import torch
import torch.nn.functional as F
from trl.kernels import ChunkedLogProbFunction

from sampled_softmax import Uniform, functional
from sampled_softmax._sampling.sizes import EXACT_GRADIENT_SAMPLES

ROWS = 1024
SHAPES = (768, 50_257), (1024, 151_936)  # d and V
CHUNKS = 32_768, 1024, 256, 128  # of classes. TRL's trainers use the first
WITH_MEMORY = "log_probs", "log_probs, exact gradient", *(f"trl:{chunk}" for chunk in CHUNKS)


def contenders(d, classes):
    """Functions that take one step, by name."""
    torch.manual_seed(0)
    hidden = torch.randn(ROWS, d, requires_grad=True)
    weight = torch.randn(classes, d).mul_(3 / d**0.5).requires_grad_()
    target, advantages = torch.randint(classes, (ROWS,)), torch.randn(ROWS)
    uniform, logits = Uniform(classes), []

    def step(loss):
        return lambda: torch.autograd.grad(loss(), (hidden, weight))

    def ours(k):
        return functional.log_probs(hidden, weight, target, gradient_samples=k)[0] @ advantages

    def trl(chunk):
        given = hidden, weight, None, target, 1.0, chunk, None, 1.0, ("entropy", "is_top1")
        return ChunkedLogProbFunction.apply(*given)[0] @ advantages

    def thinned_loss():
        options = {"num_samples": "all", "gradient_samples": EXACT_GRADIENT_SAMPLES}
        return functional.sampled_cross_entropy(hidden, weight, target, uniform, **options)

    @torch.no_grad()
    def product(size):
        """Into memory that it has used before."""
        logits[:] = logits or [torch.empty(ROWS * classes)]
        for part in weight.split(size):
            torch.mm(hidden, part.T, out=logits[0][: ROWS * len(part)].view(ROWS, -1))

    @torch.no_grad()
    def by_onednn():
        rows = hidden.detach().to_mkldnn()
        for part in weight.detach().split(4096):
            F.linear(rows, part)

    return {
        "log_probs": step(lambda: ours(EXACT_GRADIENT_SAMPLES)),
        "log_probs, k = 32": step(lambda: ours(32)),
        "log_probs, exact gradient": step(lambda: ours(None)),
        "thinned loss": step(thinned_loss),
        **{f"trl:{chunk}": step(lambda chunk=chunk: trl(chunk)) for chunk in CHUNKS},
        **{f"product:{size}": lambda size=size: product(size) for size in (classes, 4096)},
        "product:onednn": by_onednn,
    }


def peak_megabytes(name, d, classes):
    """What two steps add to the resident size of a process that does nothing else."""
    step, process, is_done = contenders(d, classes)[name], psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not is_done.wait(0.002):
            sizes.append(process.memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    for _ in range(2):
        step()
    is_done.set()
    watcher.join()
    return {"peak_mb": (max(sizes) - sizes[0]) / 1e6}
