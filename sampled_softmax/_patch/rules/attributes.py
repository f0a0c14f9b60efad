"""The functions that read no value of the logits."""

from typing import Any

from torch import Tensor

from ..._torch import private
from ..calls import Call, only_if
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
def _hook_of_fsdp(logits: Deferred, call: Call) -> Any:
    hook = call.argument(1, "hook")
    only_if(private.is_fsdp_hook(hook))
    logits.materializer.hooks.append(hook)
    return call.on(logits)


@attribute("detach_")
def _detach_in_place(logits: Deferred, call: Call) -> Tensor:
    only_if(own(logits, "grad_fn") is logits.node)
    logits.expression.source.weight.keep_copy(call.name())
    call.on(logits)
    logits.node = None
    return logits
