"""The functions that read no value of the logits."""

from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from ..._torch import private
from ..calls import Call, found_in, only_if
from ..materialize import Deferred, own
from .registry import attribute


@attribute("dim", "ndim", "ndimension", "numel", "nelement", "__len__")
@attribute("dtype", "element_size", "itemsize", "nbytes", "is_floating_point", "is_complex")
@attribute("device", "get_device", "is_cpu", "is_cuda", "is_mps", "is_meta")
@attribute("layout", "is_sparse", "is_nested", "is_quantized")
@attribute("requires_grad", "is_leaf", "grad_fn", "_base", "_is_view")
def _of_the_tensor_itself(logits: Deferred, call: Call) -> Any:
    return call.on(logits)


@attribute("new_zeros", "new_ones", "new_full", "new_empty", "new_tensor")
def _new_like(logits: Deferred, call: Call) -> Any:
    return call.on(logits.expression.one_value())


@attribute("is_contiguous")
def _is_contiguous(logits: Deferred, call: Call) -> Any:
    return call.on(logits.expression.rows)


@attribute("register_hook")
def _hook_of_a_framework(logits: Deferred, call: Call) -> Any:
    hook = call.argument(1, "hook")
    if getattr(hook, "__qualname__", "").startswith("OutputBackwardHookManager."):
        return _hook_of_deepspeed(logits, hook)
    only_if(private.is_fsdp_hook(hook))
    logits.materializer.hooks.append(hook)
    return call.on(logits)


def _hook_of_deepspeed(logits: Deferred, hook: Any) -> RemovableHandle:
    """It starts the backward pass, and may divide the gradient by a number. It can do both as well
    on all that the logits were made from, which nothing else holds."""
    scaled = logits.materializer.scaled_inputs
    links = [source.weight.first_link for source in logits.expression.sources()]
    for tensor in _inputs_of(logits) + links:
        if tensor.requires_grad and not any(tensor is each for each in scaled):
            scaled.append(tensor)
            tensor.register_hook(hook)
    return RemovableHandle(OrderedDict())  # DeepSpeed removes none


def _inputs_of(logits: Deferred) -> list[Tensor]:
    inputs: list[Tensor] = []
    for tensor in found_in([step.call.args for step in logits.steps], torch.is_tensor):
        inputs += _inputs_of(tensor) if isinstance(tensor, Deferred) else [tensor]
    return inputs


@attribute("detach_")
def _detach_in_place(logits: Deferred, call: Call) -> Tensor:
    only_if(own(logits, "grad_fn") is logits.node)
    for source in logits.expression.sources():
        source.weight.keep_copy(call.name())
    call.on(logits)
    logits.node = None
    return logits
