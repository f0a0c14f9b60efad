"""k-means with two codebooks: a vector w is about coarse_i + fine_j.

Distance is the variance of a logit's error, (w − μ)ᵀ Cov(h) (w − μ). ``centred`` holds hidden
states less their mean, and ``loads`` (I, J) the weight of the vectors in each cell.
"""

import math

import torch
from torch import Tensor


def count(cells: int | None) -> tuple[int, int]:
    """I and J. They do not follow V, so a resized layer's state loads into a new one."""
    cells = cells or 32768
    coarse = min(cells, 512)
    return coarse, math.ceil(cells / coarse)


def measure(codebook: Tensor, coarse: int, centred: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Cov(h) times each code, and the parts of half a distance that do not depend on w."""
    probes = codebook @ centred.t() @ centred
    halves = (probes * codebook).sum(1) / 2
    return probes, halves[:coarse], probes[:coarse] @ codebook[coarse:].t() + halves[coarse:]


def nearest(products: Tensor, lengths: Tensor, overlaps: Tensor) -> tuple[Tensor, Tensor]:
    """Each vector's coarse code, and then its fine one, from its products with the probes."""
    coarse = (products[:, : len(lengths)] - lengths).argmax(1)
    fine = (products[:, len(lengths) :] - overlaps[coarse]).argmax(1)
    return coarse, fine


def fit(codebook: Tensor, sums: Tensor, loads: Tensor) -> None:
    """Move each codebook in turn to the mean of what the other leaves of its vectors."""
    books = codebook.split(list(loads.shape))
    totals = sums.split(list(loads.shape))
    for side in (0, 1, 0, 1, 0):
        pairs = loads.t() if side else loads
        residual = totals[side] - pairs @ books[1 - side]
        weight = pairs.sum(1, True)
        books[side].copy_((residual / weight).nan_to_num_(0, 0, 0))
    shift = loads.sum(0) @ books[1] / loads.sum().clamp(min=1)  # coarse codes are matched alone
    books[0].add_(shift)
    books[1].sub_(shift)


def restart_idle(
    codebook: Tensor, loads: Tensor, vectors: Tensor, weights: Tensor, centred: Tensor, seed: int
) -> None:
    """Codes that hold next to nothing start again, at some of ``vectors`` or their residuals."""
    coarse = len(loads)
    ends = weights.cumsum(0)
    numbers = torch.arange(len(codebook), dtype=torch.float64, device=ends.device) + seed
    points = (numbers * 0.6180339887498949).frac_() * ends[-1]  # torch's generator is left alone
    chosen = vectors[torch.searchsorted(ends, points.float()).clamp_(max=len(ends) - 1)]
    idle = torch.cat([each <= each.mean() / 16 for each in (loads.sum(1), loads.sum(0))])[:, None]
    codebook[:coarse] = chosen[:coarse].where(idle[:coarse], codebook[:coarse])
    probes, lengths, _ = measure(codebook, coarse, centred)
    residual = (
        chosen[coarse:] - codebook[(chosen[coarse:] @ probes[:coarse].t() - lengths).argmax(1)]
    )
    codebook[coarse:] = residual.where(idle[coarse:], codebook[coarse:])
