"""The loss's formula, its sum and its gradients, in one program: so the sum repeats exactly."""

import triton
import triton.language as tl
from torch import Tensor

from ...records import Reduction
from ..language import LOWEST
from ..launch import launch


def losses(
    r: Reduction, valid: Tensor, rows: slice, log_sum: Tensor, target_logits: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    results = (
        log_sum.new_empty(()),
        log_sum.new_empty(log_sum.shape),
        log_sum.new_empty(log_sum.shape),
    )
    weights = None if r.loss_weights is None else r.loss_weights.float().contiguous()
    given = valid.contiguous(), weights, log_sum, target_logits, rows.start, rows.stop, len(valid)
    launch(_losses, 1, *results, *given, JOINS=r.target_joins, MEAN=r.mean, BLOCK=2048, num_warps=8)
    return results


@triton.jit
def _weights_of(
    valid: tl.tensor, loss_weights: tl.tensor, row: tl.tensor, end: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    counted = tl.load(valid + row, row < end, other=0) != 0
    weight = counted.to(tl.float32)
    if loss_weights is not None:
        weight = tl.load(loss_weights + row, counted, other=0.0)
    return counted, weight


@triton.jit(do_not_specialize=["first", "end", "count"])
def _losses(
    loss: tl.tensor,
    grad_log_sum: tl.tensor,
    grad_logits: tl.tensor,
    valid: tl.tensor,
    loss_weights: tl.tensor,
    log_sums: tl.tensor,
    target_logits: tl.tensor,
    first: tl.tensor,
    end: tl.tensor,
    count: tl.tensor,
    JOINS: tl.constexpr,
    MEAN: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    divisor = 1.0
    if MEAN:
        start, sums = 0, tl.zeros([BLOCK], tl.float32)
        while start < count:
            _, weight = _weights_of(valid, loss_weights, start + tl.arange(0, BLOCK), count)
            start, sums = start + BLOCK, sums + weight
        divisor = tl.sum(sums, 0)

    start, sums = first, tl.zeros([BLOCK], tl.float32)
    while start < end:
        row = start + tl.arange(0, BLOCK)
        counted, weight = _weights_of(valid, loss_weights, row, end)
        log_sum = tl.load(log_sums + (row - first), counted, other=0.0)
        value = log_sum - tl.load(target_logits + row, counted, other=0.0)
        grad = weight / divisor
        if JOINS:
            small = tl.exp(-tl.abs(value))
            grad *= tl.where(value > 0, 1.0, small) / (1 + small)
            log1p = tl.where(
                small < 0.01, small * (1 - small * (0.5 - small / 3)), tl.log(1 + small)
            )
            value = tl.where(value > 0, value, 0.0) + log1p
        else:  # with no candidate, the target alone gives loss 0
            counted &= ~(log_sum < LOWEST / 2)
        grad = tl.where(counted, grad, 0.0)
        tl.store(grad_log_sum + (row - first), grad, row < end)
        tl.store(grad_logits + (row - first), -grad, row < end)
        start, sums = start + BLOCK, sums + tl.where(counted, weight * value, 0.0)
    tl.store(loss, tl.sum(sums, 0) / divisor)
