"""Counts a step's launches, waits and bytes, and prices them at an H100's rates. It is an estimate.

    python tests/helpers/gpu_cost.py [-v] [case ...]

CPU tensors claim to be an NVIDIA card's, so the package takes that path. Triton's kernels are not
run, nor are large operators, unless sizes depend on their values. A launch costs the host 8
microseconds, and the device the larger of its bytes and its arithmetic over the card's rates.
Every row that is gathered is read from memory, and every atomic add reads and writes it, as if
there were no cache. Python's own time and contended atomics are left out.
"""

import argparse
import contextlib
import os
from typing import NamedTuple

import pytest
import torch
import torch.nn.functional as F
from layers import skewed
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

import sampled_softmax as lib
from sampled_softmax._kernels import setting
from sampled_softmax._kernels.plain import passes
from sampled_softmax._kernels.tiled import products

HOST, LAUNCH, BANDWIDTH = 8e-6, 2e-6, 3e12
ARITHMETIC = {torch.bfloat16: 790e12, torch.float32: 50e12}
LARGE = 1 << 21  # elements
FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "_coalesced_"}
FREE |= {"_sparse_coo_tensor_with_dims_and_tensors", "is_coalesced", "sparse_dim"}
FREE |= {"new_empty_strided", "_record_function_enter_new", "_record_function_exit"}
GATHERS = {"embedding", "index_select", "index", "gather"}
SCATTERS = {"index_add_", "scatter_add_", "scatter_", "index_copy_", "index_fill_"}
FILLS = {
    "new_zeros",
    "zeros_like",
    "ones_like",
    "fill_",
    "zero_",
    "nll_loss_backward",
    "nll_loss_forward",
}
PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm"}
WAITS = {"nonzero", "_coalesce", "_unique2", "unique_consecutive", "_local_scalar_dense", "tolist"}

LANGUAGE, CATALOGUE = (8192, 1024, 151_936), (16_384, 64, 1_000_000)
CASES = {
    **dict.fromkeys(("full", "exact", "patch", "patch-auto"), LANGUAGE),
    "log-probs": LANGUAGE,
    **dict.fromkeys(("catalogue", "catalogue-thinned"), CATALOGUE),
    "small-sample": (1024, 128, 100_000),
}


class Launch(NamedTuple):
    name: str
    bytes: int
    operations: float = 0  # over the card's rate for their dtype, so in seconds
    row_lengths: tuple = ()  # of a product's matrices, in bytes

    def seconds(self):
        return max(LAUNCH, self.bytes / BANDWIDTH, self.operations)


def _size(tensor):
    sizes = (n for n, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride)
    return tensor.element_size() * torch.Size(sizes).numel()


def _dense(tree):
    tensors = [each for each in tree_leaves(tree) if torch.is_tensor(each)]
    return [x for t in tensors for x in ((t._indices(), t._values()) if t.is_sparse else (t,))]


def _of_operator(name, ins, outs):
    read, written = sum(map(_size, ins)), sum(map(_size, outs))
    if name in GATHERS:
        read = written + _size(ins[-1])
    elif name.startswith("_embedding_bag"):
        read += ins[1].numel() * _size(ins[0][0]) - _size(ins[0])
    elif name in SCATTERS:
        written = _size(ins[-1])
        read += written - _size(ins[0])
    elif name in FILLS or name == "copy_":
        read = _size(ins[1]) if name == "copy_" else 0
    elif name == "logsumexp":  # on CUDA it is amax, sub, exp_ and sum
        read, written = 4 * _size(ins[0]), 2 * _size(ins[0])
    elif name in PRODUCTS:
        a, b = ins[-2:]
        lengths = tuple(max(x.stride()[-2:]) * x.element_size() for x in (a, b, outs[0]))
        operations = 2 * outs[0].numel() * a.shape[-1] / ARITHMETIC[a.dtype]
        return Launch(name, read + written, operations, lengths)
    return Launch(name, read + written)


def _of_kernel(name, a):
    """Each tensor counts once, but for these, which it reads in part, or writes too."""

    def rows(table, count):
        return 0 if a[table] is None else count * _size(a[table][0])

    special = {
        "_draw": lambda: {
            "running_sums": _size(a["ids"]) * a["classes"].bit_length(),
            "expected": _size(a["counts"]) + _size(a["target_counts"]),
        },
        "_sample": lambda: {x: rows(x, a["count"]) for x in ("weight", "bias")},
        "_batch": lambda: {x: rows(x, a["target"].numel()) for x in ("weight", "bias")},
        "to_weights": lambda: {"products": 2 * _size(a["products"])},
        "keep_points": lambda: {
            "products": a["kept_slots"].numel() * a["SEGMENT"] * a["products"].element_size()
        },
        "row_statistics": lambda: {
            "products": len(a["row_tops"]) * a["SEGMENT"] * a["products"].element_size()
        },
        "_weighted_sums": lambda: {"vectors": a["slots"].numel() * _size(a["vectors"][0, 0])},
        "_add_entries": lambda: {x: 2 * rows(x, a["count"]) for x in ("weight", "bias")},
        "_undo_unit": lambda: {
            "grad": 2 * _size(a["grad"]),
            "vectors": rows("vectors", a["count"]),
        },
        "_add_rows": lambda: {"sums": 2 * rows("sums", a["count"])},
        "_update_rows": lambda: {
            x: 2 * rows(x, a["count"]) for x in ("table", "moments", "last_step")
        },
    }
    sizes = {key: _size(value) for key, value in a.items() if torch.is_tensor(value)}
    return Launch(name, sum((sizes | special.get(name, dict)()).values()))


def _stand_in(name, a):
    """Values that later sizes depend on. Classes and kept slots are uniform: the worst case."""
    if name == "_draw":
        a["ids"].copy_(a["ids"].random_(a["classes"]).sort().values)
    elif name in ("_sample", "_batch"):
        ids = a["ids" if name == "_sample" else "target"].flatten()
        a["gathered_ids"][: len(ids)] = ids
    elif name == "keep_points":
        a["kept_slots"].random_(a["slots"]), a["kept_weights"].fill_(1)
    elif name == "_numbered":
        given = torch.empty_like(a["order"]).scatter_(0, a["order"], a["ordered"])
        found = passes.numbered(given, a["room"], a["spare"])
        a["distinct"].copy_(found[0]), a["places"].copy_(found[1])
    elif name == "_losses":
        a["grad_log_sum"].fill_(1)


def _without_running(op, name, args, kwargs):
    def on(device):
        return lambda t: torch.empty_strided(t.shape, t.stride(), dtype=t.dtype, device=device)

    if name.endswith("_") or "out" in kwargs:
        return kwargs.get("out", args[0])
    kwargs = {key: value for key, value in kwargs.items() if key != "device"}
    args, kwargs = tree_map_only(torch.Tensor, on("meta"), (args, kwargs))
    results = tree_map_only(torch.Tensor, on("cpu"), op(*args, **kwargs))
    return tree_map_only(torch.Tensor, lambda t: t if t.numel() > LARGE else t.zero_(), results)


class Count(TorchDispatchMode):
    def __init__(self, runs_large):
        super().__init__()
        self.runs_large, self.log, self.on_host = runs_large, [], set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, op.__name__.split(".")[0]
        ins = _dense((args, {key: value for key, value in kwargs.items() if key != "out"}))
        launches = (
            not op.is_view and name not in FREE and not (args and id(args[0]) in self.on_host)
        )
        skips = launches and not self.runs_large and any(t.numel() > LARGE for t in ins)
        result = _without_running(op, name, args, kwargs) if skips else op(*args, **kwargs)
        if launches:
            self.log.append(_of_operator(name, ins, _dense(result)))
        return result

    def of_triton(self, kernel, grid):
        def launch(*arguments, **constants):
            given = dict(zip(kernel.arg_names, arguments, strict=False)) | constants
            with _disable_current_modes():
                self.log.append(_of_kernel(kernel.fn.__name__, given))
                _stand_in(kernel.fn.__name__, given)

        return launch

    def milliseconds(self):
        host = device = 0
        for each in self.log:
            host += HOST
            device = max(device, host) + each.seconds()
            host = device if each.name in WAITS else host
        return 1e3 * device

    def waits(self):
        return sum(each.name in WAITS for each in self.log)

    def gigabytes(self):
        return sum(each.bytes for each in self.log) / 1e9


@contextlib.contextmanager
def _as_on_a_card(kernel, count):
    tolist = torch.Tensor.tolist
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(setting.VARIABLE, kernel)
        patch.setattr(torch.Tensor, "is_cpu", property(lambda _: False), raising=False)
        patch.setattr(
            torch.Tensor,
            "tolist",
            lambda x: (count.log.append(Launch("tolist", 0)), tolist(x))[1],
            raising=False,
        )
        patch.setattr(products, "has_wide_products", lambda _: True)
        patch.setattr(lib.Proposal, "_steps_taken", lambda _: 1000)  # no refresh, as in most steps
        if kernel == "triton":
            from triton.runtime.interpreter import InterpretedFunction

            patch.setattr(
                InterpretedFunction, "__getitem__", lambda *x: count.of_triton(*x), raising=False
            )
        setting.forced.cache_clear()
        try:
            yield
        finally:
            setting.forced.cache_clear()


def count(case, kernel, shape=None):
    """The second step's ``Count``."""
    torch.manual_seed(0)
    (n, d, v), is_language, optimizer = shape or CASES[case], CASES[case] is LANGUAGE, None
    hidden, target = torch.randn(n, d, requires_grad=True), skewed(v, n)
    if is_language:
        head = torch.nn.Linear(d, v, bias=False, device="meta").to_empty(device="cpu")
        if case.startswith("patch"):
            lib.patch(head, "auto" if case == "patch-auto" else None)
    elif case == "small-sample":
        head = lib.SampledSoftmax(d, v, 512)
    else:
        k = 32 if "thinned" in case else None
        head = lib.SampledSoftmax(d, v, 8192, gradient_samples=k, sparse=True, normalize=True)
        optimizer = lib.optim.RowAdam(head.parameters())

    def loss():
        if case == "log-probs":
            return lib.functional.log_probs(hidden, head.weight, target, gradient_samples=256)[
                0
            ].sum()
        if case == "exact":
            return lib.functional.exact_cross_entropy(hidden, head.weight, target)
        return (
            F.cross_entropy(head(hidden).float(), target) if is_language else head(hidden, target)
        )

    counted = Count(runs_large=not is_language)
    with _as_on_a_card(kernel, counted), counted:
        for _ in range(2):
            counted.log.clear()
            counted.on_host = (
                {id(x["step"]) for x in optimizer.state.values()} if optimizer else set()
            )
            with torch.autocast("cpu", torch.bfloat16, enabled=is_language):
                value = loss()
            value.backward()
            if optimizer:
                lib.optim.clip_grad_norm_(head.parameters(), 1.0)
                optimizer.step()
            head.zero_grad()
            hidden.grad = None
    return counted


if __name__ == "__main__":
    os.environ["TRITON_INTERPRET"] = "1"
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("-v", action="store_true", help="list each launch, with its microseconds")
    given = parser.parse_args()
    for case in given.cases:
        for kernel in ("torch", "triton")[: 1 if case == "full" else 2]:
            found = count(case, kernel)
            print(
                f"{case:18} {kernel:6} {found.milliseconds():6.2f} ms {len(found.log):4} launches"
                f" {found.waits()} waits {found.gigabytes():6.2f} GB"
            )
            if given.v:
                print(*(f"{each.name}:{1e6 * each.seconds():.0f}" for each in found.log))
