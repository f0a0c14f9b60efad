"""Exact logits and the k likeliest classes."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _kernels
from .._batch import Classes
from .._checks import check_count
from .._dtypes import matmul_dtype
from .._kernels import Problem


def logits(input: Tensor, classes: Classes) -> Tensor:
    scores = F.linear(input, classes.weight, classes.bias)
    return scores if classes.temperature == 1 else scores / classes.temperature


def check_k(k: int, num_classes: int) -> None:
    check_count("k", k)
    if k > num_classes:
        raise ValueError(f"k must be at most the {num_classes} classes, got {k}")


def top_logits(hidden: Tensor, classes: Classes, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """The k largest logits (N, k), their ids (N, k) and log Z (N, 1), in bounded memory."""
    weight, bias, temperature = classes
    none = hidden.new_empty(hidden.shape[0], 0, dtype=torch.long)
    sample, dtype = (None, None, None, None, None), matmul_dtype(hidden, weight)
    problem = Problem(hidden, weight, bias, none, none.bool(), *sample, temperature, dtype, True)
    return _kernels.top(problem, k)


def as_topk(log_probs: Tensor, ids: Tensor, input: Tensor) -> torch.return_types.topk:
    shape = (*input.shape[:-1], ids.shape[1])
    return torch.return_types.topk((log_probs.view(shape), ids.view(shape)))
