"""The contenders for a language model's last layer: no bias, dense gradients, and float32
parameters under bfloat16 autocast."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import sampled_softmax as lib

from .work import KERNEL, Contender, Shape, Work, chunked_loss, forward_backward, sampled_by_hand

Loss = Callable[[Tensor, Tensor], Tensor]


def _contender(loss_of: Callable[[nn.Linear, Shape, Any], Loss], **options: Any) -> Contender:
    def build(shape: Shape, setting: Any) -> Work:
        linear = nn.Linear(shape.width, shape.classes, bias=False)
        autocast = torch.autocast(linear.weight.device.type, torch.bfloat16)
        return forward_backward(shape, linear, autocast(loss_of(linear, shape, setting)))

    return Contender(build, tables=3, **options)


def _full(linear: nn.Linear, *_: Any) -> Loss:
    return lambda hidden, target: F.cross_entropy(linear(hidden).float(), target)


def _compiled(linear: nn.Linear, *_: Any) -> Loss:
    return torch.compile(_full(linear))


def _patched(linear: nn.Linear, *_: Any) -> Loss:
    return _full(lib.patch(linear))


def _patched_with_a_sampled_loss(linear: nn.Linear, *_: Any) -> Loss:
    return _full(lib.patch(linear, "auto"))


def _exact(linear: nn.Linear, *_: Any) -> Loss:
    return lambda hidden, target: lib.functional.exact_cross_entropy(hidden, linear.weight, target)


def _by_hand(linear: nn.Linear, shape: Shape, _: None) -> Loss:
    return partial(sampled_by_hand, linear, shape.samples, sparse=False)


def _chunked(linear: nn.Linear, _: Shape, rows: int) -> Loss:
    return _in_bfloat16(linear, lambda h, w, target: chunked_loss(h, w, None, target, rows))


def _liger(linear: nn.Linear, _: Shape, budget: int) -> Loss:
    from liger_kernel.transformers.functional import liger_fused_linear_cross_entropy as loss

    return _in_bfloat16(linear, partial(loss, chunk_mem_const=budget) if budget > 1 else loss)


def _cut_cross_entropy(linear: nn.Linear, *_: Any) -> Loss:
    from cut_cross_entropy import linear_cross_entropy

    return _in_bfloat16(linear, linear_cross_entropy)


def _quack(linear: nn.Linear, _: Shape, rows: int) -> Loss:
    from quack.linear_cross_entropy import chunked_linear_cross_entropy as loss

    return lambda hidden, target: loss(hidden, linear.weight, target, chunk_size=rows)


def _in_bfloat16(linear: nn.Linear, loss: Callable[..., Tensor]) -> Loss:
    """For a loss that autocast does not reach, or would cast the weight for at every chunk."""
    return lambda hidden, target: loss(hidden.bfloat16(), linear.weight.bfloat16(), target)


_OURS = {
    "ours-patch": _patched,
    "ours-patch-auto": _patched_with_a_sampled_loss,
    "ours-exact": _exact,
}
SUITE = {
    **{name: _contender(loss) for name, loss in _OURS.items()},
    **{
        f"{name}-torch": _contender(loss, environment={KERNEL: "torch"})
        for name, loss in _OURS.items()
    },
    "autograd": _contender(_by_hand),
    "full": _contender(_full, logits=3),
    "full-compiled": _contender(_compiled, logits=2),
    "linear-cross-entropy": _contender(_chunked, settings=(1024, 4096), logits=0.5),
    "liger": _contender(_liger, settings=(1, 64), needs="liger_kernel"),
    "liger-cute": _contender(
        _liger, settings=(1,), needs="liger_kernel", environment={"LIGER_KERNEL_IMPL": "cutedsl"}
    ),
    "cut-cross-entropy": _contender(_cut_cross_entropy, needs="cut_cross_entropy"),
    "quack": _contender(_quack, settings=(2048, 4096), needs="quack"),
}
