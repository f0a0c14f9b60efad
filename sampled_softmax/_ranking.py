"""Exact logits and the k likeliest classes."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ._batch import Classes, matmul_dtype, sum_dtype
from ._checks import check_count
from ._matmul import product
from ._tiles import LOG2_E, tile_size


def logits(input: Tensor, classes: Classes) -> Tensor:
    scores = F.linear(input, classes.weight, classes.bias)
    return scores if classes.temperature == 1 else scores / classes.temperature


def check_k(k: int, num_classes: int) -> None:
    check_count("k", k)
    if k > num_classes:
        raise ValueError(f"k must be at most the {num_classes} classes, got {k}")


@torch.no_grad()
def top_logits(hidden: Tensor, classes: Classes, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """The k largest logits (N, k), their ids (N, k) and log Z (N, 1), in bounded memory."""
    weight, bias, temperature = classes
    dtype = matmul_dtype(hidden, weight)
    width = max(8 * k, tile_size(hidden) // min(max(1, len(hidden)), 256))
    results = []
    for rows in hidden.to(dtype).split(max(1, tile_size(hidden) // width)):
        best = rows.new_empty(len(rows), 0, dtype=sum_dtype(dtype))
        ids, log_z = best.long(), best.new_full((len(rows), 1), -torch.inf)
        for start in range(0, len(weight), width):
            vectors = weight[start : start + width].to(dtype)
            tile = product(rows.unsqueeze(0), vectors.t().unsqueeze(0))[0].to(best.dtype)
            if bias is not None:
                tile += bias[start : start + width]
            values, columns = tile.topk(min(k, tile.shape[1]))
            best, ids = torch.cat([best, values], 1), torch.cat([ids, columns + start], 1)
            best, kept = best.topk(min(k, best.shape[1]))
            ids = ids.gather(1, kept)
            shift = best[:, :1].clamp(min=torch.finfo(best.dtype).min)
            total = tile.sub_(shift).mul_(LOG2_E / temperature).exp2_().sum(1, keepdim=True)
            log_z = torch.logaddexp(log_z, total.log_() + shift / temperature)
        results.append((best / temperature, ids, log_z))
    best, ids, log_z = (torch.cat(parts) for parts in zip(*results, strict=True))
    return best, ids, log_z


def as_topk(log_probs: Tensor, ids: Tensor, input: Tensor) -> torch.return_types.topk:
    shape = (*input.shape[:-1], ids.shape[1])
    return torch.return_types.topk((log_probs.view(shape), ids.view(shape)))
