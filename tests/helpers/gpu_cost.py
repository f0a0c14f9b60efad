"""Counts the launches, waits, bytes and memory that a step would take on a card.

    python tests/helpers/gpu_cost.py [-v] [case ...]

CPU tensors claim to be an NVIDIA card's, so the package takes that path. Triton's kernels are not
run, nor are large operators, unless sizes depend on their values. Every row that is gathered is
read from memory, and every atomic add reads and writes it, as if there were no cache. A thinning's
points all fall on distinct classes, which is the worst case. An operator's scratch memory is left
out.
"""

import argparse
import contextlib
import itertools
import os
import weakref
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
from sampled_softmax._kernels.tiled import divergence, products
from sampled_softmax._sampling.sizes import EXACT_GRADIENT_SAMPLES

LARGE = 1 << 21  # elements
FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "_coalesced_"}
FREE |= {"_sparse_coo_tensor_with_dims_and_tensors", "is_coalesced", "sparse_dim"}
FREE |= {"new_empty_strided", "_record_function_enter_new", "_record_function_exit"}
GATHERS = {"embedding", "index_select", "index", "gather"}
SCATTERS = {"index_add_", "scatter_add_", "scatter_", "index_copy_", "index_fill_"}
FILLS = {
    "new_zeros",
    "new_ones",
    "new_full",
    "zeros_like",
    "ones_like",
    "fill_",
    "zero_",
    "nll_loss_backward",
    "nll_loss_forward",
}
PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm"}
WAITS = {
    "nonzero",
    "equal",
    "_coalesce",
    "_unique2",
    "unique_consecutive",
    "_local_scalar_dense",
    "tolist",
}


class Launch(NamedTuple):
    name: str
    bytes: int
    multiplications: int = 0  # of a product
    row_lengths: tuple = ()  # of its matrices, in bytes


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
        return Launch(name, read + written, outs[0].numel() * a.shape[-1], lengths)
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
        "_keep_by_sign": lambda: {
            x: a["kept_slots"].numel() * a["SEGMENT"] * a[x].element_size()
            for x in ("products", "teacher_products")
        },
        "_to_gradients": lambda: {"products": 2 * _size(a["products"])},
        "_weighted_sums": lambda: {"vectors": a["slots"].numel() * _size(a["vectors"][0, 0])},
        "_class_sums": lambda: {"hidden": rows("hidden", a["grads"].numel())},
        "_run_sums": lambda: dict.fromkeys(a, 0),  # what it reads, the kernel above does not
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
        self.runs_large = runs_large
        self.log, self.on_host = [], set()
        self.numbers = weakref.WeakKeyDictionary()  # of the storages
        self.new_numbers = itertools.count()
        self.changes = []  # a storage's number, and the bytes that it takes or gives back
        self.peak_bytes = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, op.__name__.split(".")[0]
        ins = _dense((args, {key: value for key, value in kwargs.items() if key != "out"}))
        launches = (
            not op.is_view and name not in FREE and not (args and id(args[0]) in self.on_host)
        )
        skips = launches and not self.runs_large and any(t.numel() > LARGE for t in ins)
        result = _without_running(op, name, args, kwargs) if skips else op(*args, **kwargs)
        if launches and not any(each.is_meta for each in ins):
            self.log.append(_of_operator(name, ins, _dense(result)))
        for tensor in ins + _dense(result):
            self._note_memory(tensor)
        return result

    def _note_memory(self, tensor):
        if type(tensor) not in (torch.Tensor, torch.nn.Parameter) or tensor.is_meta:
            return
        storage = tensor.untyped_storage()
        if storage not in self.numbers:
            number = self.numbers[storage] = next(self.new_numbers)
            self.changes.append((number, storage.nbytes()))
            weakref.finalize(storage, self.changes.append, (number, -storage.nbytes()))

    def find_peak(self, gradients):
        """Since ``changes`` was cleared, and without the gradients themselves."""
        left_out = {self.numbers.get(each.untyped_storage()) for each in _dense(gradients)}
        sizes = (size for number, size in self.changes if number not in left_out)
        self.peak_bytes = max(itertools.accumulate(sizes, initial=0))

    def of_triton(self, kernel, grid):
        def launch(*arguments, **constants):
            given = dict(zip(kernel.arg_names, arguments, strict=False)) | constants
            with _disable_current_modes():
                self.log.append(_of_kernel(kernel.fn.__name__, given))
                _stand_in(kernel.fn.__name__, given)

        return launch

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
        for module in (products, divergence):
            patch.setattr(module, "has_wide_products", lambda _: True)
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


class Step(NamedTuple):
    loss: object  # a function
    leaves: list
    optimizer: object = None


class Shape(NamedTuple):
    rows: int
    width: int
    classes: int
    trains_table: bool = True
    softcap: float | None = None

    def operands(self):
        """In bfloat16, without values."""
        hidden = torch.empty(self.rows, self.width, dtype=torch.bfloat16, requires_grad=True)
        weight = torch.empty(self.classes, self.width, dtype=torch.bfloat16)
        return hidden, weight.requires_grad_(self.trains_table), skewed(self.classes, self.rows)


def _of_linear(shape, kind):
    """Float32 parameters, under autocast."""
    hidden = torch.randn(shape.rows, shape.width, requires_grad=True)
    target = skewed(shape.classes, shape.rows)
    head = torch.nn.Linear(shape.width, shape.classes, bias=False, device="meta")
    head.to_empty(device="cpu")
    if kind.startswith("patch"):
        lib.patch(head, "auto" if kind == "patch-auto" else None)

    @torch.autocast("cpu", torch.bfloat16)
    def loss():
        if kind == "exact":
            return lib.functional.exact_cross_entropy(hidden, head.weight, target)
        return F.cross_entropy(head(hidden).float(), target)

    return Step(loss, [hidden, head.weight])


def _of_log_probs(shape):
    hidden, weight, target = shape.operands()
    options = {"gradient_samples": EXACT_GRADIENT_SAMPLES, "softcap": shape.softcap}

    def loss():
        return lib.functional.log_probs(hidden, weight, target, **options).log_probs.sum()

    return Step(loss, [hidden, weight])


def _of_divergence(shape, beta):
    student, teacher = (shape.operands()[:2] for _ in range(2))
    options = {"beta": beta, "gradient_samples": EXACT_GRADIENT_SAMPLES}
    return Step(lambda: lib.functional.divergence(*student, *teacher, **options).sum(), student)


def _of_layer(shape, num_samples, options):
    hidden = torch.randn(shape.rows, shape.width, requires_grad=True)
    target = skewed(shape.classes, shape.rows)
    head = lib.SampledSoftmax(shape.width, shape.classes, num_samples, **options)
    optimizer = lib.optim.RowAdam(head.parameters()) if head.sparse else None
    return Step(lambda: head(hidden, target), [hidden, *head.parameters()], optimizer)


LANGUAGE = Shape(8192, 1024, 151_936)
CATALOGUE = Shape(16_384, 64, 1_000_000)
MODELS = {
    "small": Shape(8192, 896, 152_000, trains_table=False),
    "capped": Shape(8192, 2304, 256_000, trains_table=False, softcap=30.0),
    "large": Shape(8192, 4096, 128_000),
}
COSINE = {"sparse": True, "normalize": True}
CASES = {
    **{kind: (_of_linear, LANGUAGE, kind) for kind in ("exact", "patch", "patch-auto")},
    **{f"log-probs-{size}": (_of_log_probs, shape) for size, shape in MODELS.items()},
    **{f"divergence-{beta}": (_of_divergence, LANGUAGE, beta) for beta in (0, 0.5, 1)},
    "catalogue": (_of_layer, CATALOGUE, 8192, COSINE),
    "catalogue-thinned": (_of_layer, CATALOGUE, 8192, COSINE | {"gradient_samples": 32}),
    "small-sample": (_of_layer, Shape(1024, 128, 100_000), 512, {}),
}


def count(case, kernel, shape=None):
    """The second step's ``Count``."""
    torch.manual_seed(0)
    build, usual_shape, *options = CASES[case]
    loss, leaves, optimizer = build(Shape(*shape or usual_shape), *options)
    counted = Count(runs_large=build is _of_layer)
    with _as_on_a_card(kernel, counted), counted:
        for _ in range(2):
            for each in leaves:
                each.grad = None
            counted.log.clear()
            counted.changes.clear()
            if optimizer:
                counted.on_host = {id(each["step"]) for each in optimizer.state.values()}
            loss().backward()
            if optimizer:
                lib.optim.clip_grad_norm_(leaves[1:], 1.0)
                optimizer.step()
    counted.find_peak([each.grad for each in leaves])
    return counted


def main():
    os.environ["TRITON_INTERPRET"] = "1"
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("-v", action="store_true", help="list each launch")
    parser.add_argument("--kernels", nargs="+", default=["torch", "triton"])
    given = parser.parse_args()
    for case in given.cases:
        for kernel in given.kernels:
            found = count(case, kernel)
            print(
                f"{case:18} {kernel:6} {len(found.log):4} launches, {found.waits()} waits,"
                f" {found.gigabytes():6.2f} GB moved, {found.peak_bytes / 1e9:5.2f} GB held"
            )
            if given.v:
                print(*(each.name for each in found.log))


if __name__ == "__main__":
    main()
