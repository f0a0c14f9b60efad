"""What a contender is, and the parts that several suites have."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Work = Callable[[Tensor], object]  # a function of the step's targets
KERNEL = "SAMPLED_SOFTMAX_KERNEL"


class Shape(NamedTuple):
    rows: int
    width: int
    classes: int
    samples: int

    def __str__(self) -> str:
        return f"N={self.rows:,} d={self.width} V={self.classes:,} m={self.samples:,}"


class Contender(NamedTuple):
    build: Callable[[Shape, Any], Work] | None  # None for TensorFlow, which the worker builds
    settings: Sequence[Any] = (None,)  # the driver tries each and keeps the fastest
    tables: float = 1  # (V, d) tensors held at once, to tell beforehand whether it fits in memory
    logits: float = 0  # (N, V) tensors likewise
    environment: Mapping[str, str] = {}  # of its process
    needs: str | None = None  # a package of GPU kernels


def hidden_for(shape: Shape) -> Tensor:
    return torch.randn(shape.rows, shape.width, requires_grad=True)


def forward_backward(shape: Shape, module: nn.Module, loss: Callable[..., Tensor]) -> Work:
    hidden = hidden_for(shape)
    leaves = [hidden, *module.parameters()]

    def work(target: Tensor) -> None:
        for leaf in leaves:
            leaf.grad = None
        losses = loss(hidden, target)
        (losses.mean() if losses.dim() else losses).backward()

    return work


def sampled_by_hand(
    linear: nn.Linear, samples: int, hidden: Tensor, target: Tensor, sparse: bool = True
) -> Tensor:
    """A sampled softmax in plain autograd, as one would write it: log-uniform, iid and logQ."""
    classes = linear.out_features
    rows = len(target)
    device = target.device
    log_range = math.log(classes + 1)
    drawn = (torch.rand(samples, device=device) * log_range).expm1().long().clamp(max=classes - 1)
    ids = torch.cat([target, drawn])
    own, others = F.embedding(ids, linear.weight, sparse=sparse).split([rows, samples])
    offsets = -(samples / log_range * torch.log1p(1 / (ids + 1))).log()
    if linear.bias is not None:
        offsets = offsets + linear.bias.gather(0, ids, sparse_grad=sparse)
    first = (hidden * own).sum(1) + offsets[:rows]
    rest = F.linear(hidden, others, offsets[rows:]).masked_fill(target[:, None] == drawn, -1e9)
    return F.cross_entropy(torch.cat([first[:, None], rest], 1), torch.zeros_like(target))


def chunked_loss(
    hidden: Tensor, weight: Tensor, bias: Tensor | None, target: Tensor, rows: int
) -> Tensor:
    options = nn.LinearCrossEntropyOptions(batch_chunk_size=rows, chunking_method=None)
    return F.linear_cross_entropy(hidden, weight, target, linear_bias=bias, options=options)
