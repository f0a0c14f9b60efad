"""torch's private functions. If a version lacks one, that costs one feature and a warning."""

import contextlib
import operator
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Function = TypeVar("Function", bound=Callable[..., Any])


def _find(path: str, cost: str, substitute: Callable[..., Any]) -> Any:
    def missing(*args: Any, **kwargs: Any) -> Any:
        warnings.warn(f"torch {torch.__version__} has no {path}, so {cost}", stacklevel=1)
        return substitute(*args, **kwargs)

    try:
        return operator.attrgetter(path)(torch)
    except AttributeError:
        return missing


def _assert_on_host(condition: Tensor, message: str) -> None:
    if not condition:
        raise ValueError(message)


def _no_patch(*_: Any, **__: Any) -> None:
    raise RuntimeError("patch cannot put off computing logits in this version of torch")


def _no_data_parallel(*_: Any) -> None:
    raise RuntimeError("data_parallel cannot keep parameters from DDP in this version of torch")


_AS_IT_IS = contextlib.nullcontext()
_SLOWER = "sampled-softmax is slower"
_DDP = "nn.parallel.DistributedDataParallel."
_MODES = "make_fx and selective checkpointing cannot take sampled-softmax"

assert_async = _find("_assert_async", "checks wait for the device", _assert_on_host)
sparse_indices = _find("Tensor._indices", _SLOWER, lambda grad: grad.coalesce().indices())
sparse_values = _find("Tensor._values", _SLOWER, lambda grad: grad.coalesce().values())
# In torch 2.11 the public one warns that it checks nothing, even if it was asked not to.
unchecked_sparse = _find("ops.aten._sparse_coo_tensor_unsafe", _SLOWER, torch.sparse_coo_tensor)
set_coalesced = _find("Tensor._coalesced_", _SLOWER, lambda grad, _: grad.coalesce())
graph_is_retained = _find("_C._autograd._get_current_graph_task_keep_graph", _SLOWER, lambda: True)
saved_tensors_hooks = _find("_C._autograd._top_saved_tensors_default_hooks", _SLOWER, lambda _: ())
backward_pass_id = _find(
    "_C._current_graph_task_id", "checkpointing may change a thinned gradient's noise", lambda: -1
)
extension_file = _find("_C.__file__.__str__", "the kernel cannot find its threads", lambda: None)
_version = _find("Tensor._version.__get__", "a proposal needs refresh() after a load", lambda _: 0)
_is_jit_tracing = _find("_C._is_tracing", "torch.jit.trace is not noticed", lambda: False)
_count_modes = _find("_C._len_torch_dispatch_stack", _MODES, lambda: 0)
_top_mode = _find("utils._python_dispatch._get_current_dispatch_mode", _MODES, lambda: None)
_without_top_mode = _find(
    "utils._python_dispatch._pop_mode_temporarily", _MODES, contextlib.nullcontext
)
_active_ddp = _find(_DDP + "_get_active_ddp_module", "DDP's misuse is not explained", lambda: None)
_set_ignored = _find(
    _DDP + "_set_params_and_buffers_to_ignore_for_model", "data_parallel fails", _no_data_parallel
)
is_transforming = _find(
    "_C._are_functorch_transforms_active", "patch misses torch.func", lambda: False
)
_is_batched = _find(
    "_C._functorch.is_legacy_batchedtensor", "a batched gradient is not explained", lambda _: False
)
_forbid_pointer = _find(
    "_C._set_throw_on_mutable_data_ptr", "patched logits can be exported", lambda _: None
)
without_torch_function = _find("_C.DisableTorchFunctionSubclass", "patch fails", _no_patch)
_as_subclass = _find("Tensor._make_subclass", "patch fails", _no_patch)


def version_of(tensor: Tensor) -> tuple[int, int]:
    """It changes when the tensor is replaced or written to, as long as the old one is alive."""
    return id(tensor), 0 if tensor.is_inference() else _version(tensor)


def is_tracing() -> bool:
    """Whether something records torch's operators, and would miss any other work."""
    if torch.compiler.is_compiling() or _is_jit_tracing():
        return True
    if not _count_modes():
        return False
    from torch.fx.experimental.proxy_tensor import get_proxy_mode  # slow to import

    return get_proxy_mode() is not None


def is_batched(grad: Tensor) -> bool:
    """Whether a backward pass is under either of torch's ``vmap``s."""
    return bool(_is_batched(grad) or is_transforming())


def is_exporting() -> bool:
    """In torch 2.10 the public function is true under ``torch.compile`` too."""
    return getattr(torch.compiler, "_is_exporting_flag", True) and torch.compiler.is_exporting()


def break_graph(reason: str) -> None:
    """Under ``fullgraph=True`` the reason becomes the error."""
    if hasattr(torch._dynamo, "graph_break"):
        torch._dynamo.graph_break(msg=reason)


def uncompiled(function: Function) -> Function:
    """``torch.compiler.disable`` would import the compiler, even if nothing is being compiled."""
    if not torch.compiler.is_compiling():
        return function
    disabled: Function = torch.compiler.disable(function)
    return disabled


def constant_when_compiled(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, which would import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def outside_selective_checkpointing() -> Any:
    """Selective checkpointing wants the same operators in both passes, and no write to a result.
    What runs in this context is hidden from it, and so is simply computed again."""
    if torch.compiler.is_compiling() or not _count_modes():
        return _AS_IT_IS
    kinds = {kind.__module__ for kind in type(_top_mode()).__mro__}
    return _without_top_mode() if "torch.utils.checkpoint" in kinds else _AS_IT_IS


def outside_checkpointing() -> Any:
    """What runs in this context saves its own tensors for the backward pass."""
    if saved_tensors_hooks(True) is None:
        return _AS_IT_IS
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


def ignore_in_ddp(model: nn.Module, names: list[str]) -> None:
    _set_ignored(model, names + list(getattr(model, "_ddp_params_and_buffers_to_ignore", ())))


def in_ddp_that_ignores_nothing() -> bool:
    ddp = _active_ddp()
    return ddp is not None and not hasattr(ddp.module, "_ddp_params_and_buffers_to_ignore")


def tensor_without_memory(
    kind: type[Tensor], shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """``to_dlpack`` and ``other.data = tensor`` ask no method of its class, so each must fail:
    it refuses to give its address, and torch's dispatcher takes it for a meta tensor."""
    nans = torch.full((), torch.nan, dtype=dtype, device=device).expand(shape)
    tensor: Tensor = _as_subclass(kind, nans, device_for_backend_keys=torch.device("meta"))
    _forbid_pointer(tensor)
    return tensor


def is_fsdp_hook(hook: Any) -> bool:
    function = getattr(hook, "func", hook)  # FSDP1's is a partial
    return str(getattr(function, "__module__", "")).startswith("torch.distributed.fsdp")


def forward_hooks(module: nn.Module) -> dict[int, Any]:
    """A copy of a module has its hooks, but not the handles that would remove them."""
    hooks: dict[int, Any] = vars(module).get("_forward_hooks", {})
    return hooks


def child_of(parent: nn.Module, name: str) -> nn.Module | None:
    """Without the module's own ``__getattr__``, which may not work yet while it is being built."""
    children = vars(parent).get("_modules", {})
    return children[name] if name in children else None  # noqa: SIM401, as a script's has no get


def has_forward_hooks(module: nn.Module) -> bool:
    return any(map(vars(module).get, ("_forward_hooks", "_forward_pre_hooks")))


def has_old_backward_hooks(module: nn.Module) -> bool:
    """Those of ``register_backward_hook``, which go on the last node of the module's graph."""
    return any(getattr(module, "_get_backward_hooks", lambda: ())()[1:])
