"""The loss's formula, its sum and its gradients, in one program: so the sum repeats exactly."""

import triton
import triton.language as tl
from torch import Tensor

from ...records import Reduction
from ...tiled.passes import RowLosses
from ..language import LOWEST
from ..launch import launch


def losses(
    reduction: Reduction, valid: Tensor, rows: slice, log_sum: Tensor, target_logits: Tensor
) -> RowLosses:
    found = RowLosses(
        loss=log_sum.new_empty(()),
        grad_log_sum=log_sum.new_empty(log_sum.shape),
        grad_target_logits=log_sum.new_empty(log_sum.shape),
    )
    weights = reduction.loss_weights
    launch(
        _losses,
        1,
        loss=found.loss,
        grad_log_sum=found.grad_log_sum,
        grad_logits=found.grad_target_logits,
        valid=valid.contiguous(),
        loss_weights=None if weights is None else weights.float().contiguous(),
        log_sums=log_sum,
        target_logits=target_logits,
        first=rows.start,
        end=rows.stop,
        count=len(valid),
        INCLUDES_TARGET=reduction.includes_target,
        MEAN=reduction.mean,
        BLOCK=2048,
        num_warps=8,
    )
    return found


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
    INCLUDES_TARGET: tl.constexpr,
    MEAN: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    divisor = 1.0
    if MEAN:
        start = 0
        sums = tl.zeros([BLOCK], tl.float32)
        while start < count:
            _, weight = _weights_of(valid, loss_weights, start + tl.arange(0, BLOCK), count)
            start = start + BLOCK
            sums = sums + weight
        divisor = tl.sum(sums, 0)

    start = first
    sums = tl.zeros([BLOCK], tl.float32)
    while start < end:
        row = start + tl.arange(0, BLOCK)
        counted, weight = _weights_of(valid, loss_weights, row, end)
        log_sum = tl.load(log_sums + (row - first), counted, other=0.0)
        value = log_sum - tl.load(target_logits + row, counted, other=0.0)
        grad = weight / divisor
        if INCLUDES_TARGET:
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
        start = start + BLOCK
        sums = sums + tl.where(counted, weight * value, 0.0)
    tl.store(loss, tl.sum(sums, 0) / divisor)
