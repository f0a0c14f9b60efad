"""An accelerator whose tensors lie in the host's memory, and whose operators are the CPU's.

Like a real one, it refuses tensors of two devices in one operator, and the CPU's generators.
``waits`` names each operator that makes the host wait for it. Without float64 it stands for Apple's
GPUs, and also refuses the operators that torch has no kernel for there. A process can register it
once, and for good.
"""

import contextlib
import functools
from pathlib import Path

import torch
import torchgen
import yaml
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "simulated"
waits = []
# What CUDA has and this device lacks, with the start of each test's name that needs it
LACKS = {
    "Inductor": (
        "test_compile_with_default_options_never_recompiles",
        "test_compile_neither_merges_nor_repeats_a_draw",
        "test_a_compiled_checkpoint_keeps_the_same_candidates",
        "test_a_plain_loop[True]",
    ),
    "a storage that pickle can restore": (
        "test_a_copy_is_patched_and_its_own[<lambda>]",
        "test_a_copy_of_the_embedding_is_no_copy_of_the_model[<lambda>]",
        "test_any_read_at_any_time_is_the_unpatched_layers[pickle",
    ),
    "a place among the devices that we know": (
        "test_a_loss_in_chunks_makes_one_gradient_of_the_tables_size",
        "test_only_a_channels_last_parameter_is_unfused",
    ),
    "sums of sparse float16": ("test_sparse_gradients_in_half_precision_accumulate",),
    "streams": ("test_the_usual_distributed_checkpoint_saves_and_resumes",),
    "forward-mode AD": ("test_forward_mode_is_the_layers_own",),
    "errors in a checkpoint's backward pass": ("test_errors_that_name_patch_and_the_cause",),
}
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "_coalesce"}
_WAITING |= {"unique_consecutive", "bincount"}
_INDEXING = {"index", "index_put_", "_index_put_impl_"}  # their indices may be on the host
_SPARSE_MAKERS = {"_sparse_coo_tensor_with_dims_and_tensors", "_sparse_coo_tensor_with_dims"}
_OWN_KERNELS = {"copy_", "_to_copy", "convolution", "rand", "randn", "randint", "randint.low"}
_LIBRARIES = []
_GENERATORS = {}  # the type of device by address, since an operator gets a new Python object
_CPU, _KEYS = torch.device("cpu"), torch._C.DispatchKey
_state = {"float64": True, "generator": torch.Generator()}


def register(float64=True):
    _state["float64"] = float64
    _setup_privateuseone_for_python_backend(NAME, _Module())
    torch.autograd.set_multithreading_enabled(False)  # a device's thread can abort the exit
    _LIBRARIES.extend(
        [
            anything := torch.library.Library("_", "IMPL"),
            aten := torch.library.Library("aten", "IMPL"),
        ]
    )
    anything.fallback(_run, "PrivateUse1")
    anything.fallback(_run, "SparsePrivateUse1")
    # torch would otherwise build these of others, where a real device has kernels of its own.
    for name, entry in _declarations().items():
        base, _, overload = name.partition(".")
        is_dense = "structured_delegate" in entry or name in _OWN_KERNELS
        for key in ["PrivateUse1"] * is_dense + ["SparsePrivateUse1"] * (
            "SparseCPU" in _backends_of(name)
        ):
            op = getattr(getattr(torch.ops.aten, base), overload or "default")
            aten.impl(name, functools.partial(_run, op), key)
    anything.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for name in (
        "linear",
        "mm",
        "bmm",
        "addmm",
        "baddbmm",
        "matmul",
        "cross_entropy_loss",
        "nll_loss",
    ):
        aten.impl(
            name,
            functools.partial(_autocast, getattr(torch.ops.aten, name).default),
            "AutocastPrivateUse1",
        )
    # torch can make neither a generator nor a storage for a device that is written in Python.
    torch.Generator, storage = _Generator, torch.UntypedStorage
    clone = storage.clone
    storage.clone = lambda x: _storage_here(clone(x.on_host)) if hasattr(x, "on_host") else clone(x)
    restore = lambda x, place: _storage_here(x) if place.startswith(NAME) else None  # noqa: E731
    torch.serialization.register_package(0, lambda _: None, restore)
    return torch.device(NAME, 0)


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls, "cpu")
        _GENERATORS[generator._cdata] = torch.device(device).type
        return generator


def _autocast(op, *args, **kwargs):
    dtype = torch.float32 if "loss" in op.name() else torch.get_autocast_dtype(NAME)

    def cast(x):
        return x.to(dtype) if x.is_floating_point() and x.dtype != torch.float64 else x

    with torch.autocast(NAME, enabled=False):
        return op(*tree_map_only(torch.Tensor, cast, args), **kwargs)


class _Module:
    _initialized = True
    is_initialized = is_available = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    current_device, device_count = staticmethod(lambda: 0), staticmethod(lambda: 1)
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
    manual_seed = manual_seed_all = staticmethod(lambda seed: _state["generator"].manual_seed(seed))
    get_rng_state = staticmethod(lambda *_: _state["generator"].get_state())
    set_rng_state = staticmethod(lambda state, *_: _state["generator"].set_state(state))
    device = staticmethod(lambda *_: contextlib.nullcontext())
    synchronize = staticmethod(lambda *_: None)


@functools.cache
def _declarations():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text("utf-8"), yaml.CSafeLoader)
    return {each["func"].partition("(")[0]: each for each in entries}


def _backends_of(name):
    entry = _declarations().get(name, {})
    own = {key.strip() for keys in entry.get("dispatch", {}) for key in keys.split(",")}
    own |= {"CPU", "CUDA"} if "ufunc_inner_loop" in entry else set()
    return own | (
        _backends_of(entry["structured_delegate"]) if "structured_delegate" in entry else set()
    )


def _is_here(value):
    return isinstance(value, torch.Tensor) and value.device.type == NAME


def _alias(tensor, device):
    """The same memory, as a tensor of the other device."""
    if tensor.is_sparse:
        parts = (_alias(each, device) for each in (tensor._indices(), tensor._values()))
        make = torch.ops.aten._sparse_coo_tensor_with_dims_and_tensors.default
        sizes = tensor.sparse_dim(), tensor.dense_dim(), tensor.shape
        options = {"dtype": tensor.dtype, "layout": tensor.layout, "device": device}
        return make._op_dk(
            _KEYS.SparseCPU, *sizes, *parts, **options, is_coalesced=tensor.is_coalesced()
        )
    empty = torch._C._acc.create_empty_tensor((0,), tensor.dtype)
    empty = torch.empty(0, dtype=tensor.dtype, device="cpu") if device == _CPU else empty
    return _take_over(empty, tensor)


def _storage_here(on_host):
    place = on_host.data_ptr(), torch.device(NAME, 0), on_host.nbytes()
    storage = torch._C._construct_storage_from_data_pointer(*place)
    storage.on_host = on_host  # which owns the memory
    return storage


def _take_over(tensor, source):
    old = source.untyped_storage()
    storage = getattr(old, "on_host", None) if tensor.is_cpu else _storage_here(old)
    storage = torch.UntypedStorage(device="cpu") if storage is None else storage
    layout = source.storage_offset(), source.shape, source.stride()
    torch.ops.aten.set_.source_Storage_storage_offset._op_dk(_KEYS.CPU, tensor, storage, *layout)
    return tensor


def _run(op, *args, **kwargs):
    name, schema = op._schema.name.partition("::")[2], op._schema
    sparse = any(torch.is_tensor(x) and x.is_sparse for x in tree_leaves(args))
    if op.is_view or name in _SPARSE_MAKERS | {
        "set_",
        "_coalesced_",
        "is_coalesced",
        "_nnz",
        "sparse_dim",
        "dense_dim",
    }:
        key = _KEYS.SparseCPU if sparse or name in _SPARSE_MAKERS else _KEYS.CPU
        return op._op_dk(key, *args, **kwargs)
    _check(op, name, args, kwargs, sparse)

    hosts = {id(x): _alias(x, _CPU) for x in tree_leaves((args, kwargs)) if _is_here(x)}
    given, options = tree_map(lambda x: hosts.get(id(x), x), (args, kwargs))
    destination = options.get("device") or torch.device(NAME, 0)
    options |= {"device": _CPU} if "device" in options else {}
    with _own_generator(torch.Tag.nondeterministic_seeded in op.tags):
        # A number may have come in a tensor's place, which only some overloads take back.
        numbers = (
            type(x) in (int, float, bool) and str(a.type) == "Tensor"
            for x, a in zip(args, schema.arguments, strict=False)
        )
        result = (op.overloadpacket if any(numbers) else op)(*given, **options)

    mine = {id(hosts[id(x)]): x for x in tree_leaves((args, kwargs)) if _is_here(x)}
    if schema.is_mutable:
        for x in mine.values():
            host = hosts[id(x)]
            if x.is_sparse:
                torch.ops.aten.copy_sparse_to_sparse_.default._op_dk(
                    _KEYS.SparseCPU, x, _alias(host, x.device)
                )
            elif (x.shape, x.data_ptr()) != (host.shape, host.data_ptr()):
                _take_over(x, host)

    def back(x):
        if id(x) in mine:
            return mine[id(x)]
        if destination.type != NAME or any(x is each for each in args):
            return x
        if x.dtype == torch.float64 and not _state["float64"]:
            raise TypeError(f"{op}: this device has no float64")
        return _alias(x, torch.device(NAME, 0))

    return tree_map_only(torch.Tensor, back, result)


def _check(op, name, args, kwargs, sparse):
    tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)]
    elsewhere = [
        x for x in (tensors[:1] if name in _INDEXING else tensors) if not _is_here(x) and x.dim()
    ]
    is_copy = name in ("copy_", "_to_copy")
    if elsewhere and not is_copy:
        raise RuntimeError(f"{op}: expected all tensors to be on the same device")
    if kwargs.get("generator") is not None and _GENERATORS.get(kwargs["generator"]._cdata) != NAME:
        raise RuntimeError(f"{op}: expected a generator of this device")
    leaves = name == "_to_copy" and (kwargs.get("device") or args[0].device).type != NAME
    masks = name in _INDEXING and any(x.dtype == torch.bool for x in args[1] if x is not None)
    if name in _WAITING or (is_copy and (elsewhere or leaves)) or masks:
        waits.append(name)
    backends = _backends_of(op.name().partition("::")[2])
    wanted = "Sparse" * sparse + ("CUDA" if _state["float64"] else "MPS")
    if "Sparse" * sparse + "CPU" in backends and not any(
        x == wanted or "Composite" in x for x in backends
    ):
        raise NotImplementedError(f"{op} has no kernel for {wanted}")


@contextlib.contextmanager
def _own_generator(is_random):
    """As on a real device, the CPU's is left alone."""
    if not is_random:
        yield
        return
    before = torch.get_rng_state()
    torch.set_rng_state(_state["generator"].get_state())
    try:
        yield
    finally:
        _state["generator"].set_state(torch.get_rng_state())
        torch.set_rng_state(before)
