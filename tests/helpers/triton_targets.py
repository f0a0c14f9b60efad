"""Compiles, for GPUs that are not here, the launches that the code makes. Fails on any spill.

    python tests/helpers/triton_targets.py [sm_90 gfx942 ...]

Steps run on the meta device, where sizes can be real ones. Triton's own launcher gets their
arguments, so it makes the constants and finds the alignments that it would on a card.
"""

import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.pop("TRITON_INTERPRET", None)
os.environ["SAMPLED_SOFTMAX_KERNEL"] = "triton"

import torch
import triton
from triton.backends.compiler import GPUTarget

from sampled_softmax import Adaptive, SampledSoftmax, Uniform, functional
from sampled_softmax._core.batch import Batch
from sampled_softmax._kernels import self_check
from sampled_softmax._kernels import triton as backend
from sampled_softmax._kernels.tiled import divergence
from sampled_softmax._kernels.triton import launch
from sampled_softmax._sampling.sampler import Scheme, sampler_for
from sampled_softmax.optim import RowAdam

TARGETS = {f"sm_{number}": GPUTarget("cuda", number, 32) for number in (75, 80, 90, 100)}
TARGETS["gfx942"] = GPUTarget("hip", "gfx942", 64)
SHARED_MEMORY = 48 << 10  # bytes, which every card has without asking
BF16, F16, F32 = torch.bfloat16, torch.float16, torch.float32
COSINE = {"normalize": True, "temperature": 0.05, "sparse": True}
THINNED = {"gradient_samples": 32}
# Rows (and targets in each), width, classes, samples, dtype, options
STEPS = [
    ((1024,), 128, 100_000, 512, F32, {}),
    ((16_384,), 64, 1_000_000, 8192, F32, COSINE | THINNED),
    ((8188,), 1024, 151_936, 8192, BF16, {"bias": False, "estimator": "css"}),
    ((8192,), 4096, 262_144, 262_144, BF16, {"bias": False, "softcap": 30.0, **THINNED}),
    ((8192,), 768, 50_257, None, BF16, {"excluded": [0], "class_weight": torch.ones(50_257)}),
    ((4096,), 768, 250_002, None, F16, {"reduction": "none"}),
    ((300, 3), 70, 5000, 200, F16, {"softcap": 5.0, "normalize": True, "estimator": "importance"}),
    ((1,), 1, 1, None, F32, {"reduction": "sum"}),
    ((1,), 1, 2, 1, F32, {"gradient_samples": 1, "estimator": "importance", **COSINE}),
]
# Rows, width, classes, dtype, options
LOG_PROBS = [
    (8192, 1024, 151_936, BF16, {"gradient_samples": 256}),
    (4096, 768, 50_257, F16, {"softcap": 30.0}),
    (1, 1, 1, F32, {}),
]
# Rows, width, classes, dtype, options
DIVERGENCES = [
    (8192, 1024, 151_936, BF16, {"gradient_samples": 256}),
    (8192, 1024, 151_936, BF16, {"gradient_samples": 256, "beta": 1.0, "softcap": 30.0}),
    (4096, 768, 50_257, F16, {"gradient_samples": 256, "beta": 0.5, "teacher_softcap": 30.0}),
    (4096, 768, 5000, F32, {"beta": 0.5, "softcap": 30.0}),
    (1, 1, 1, F32, {"gradient_samples": 1}),
]
# Rows of the gradient, the parameter's shape, dtype, rowwise
UPDATES = [
    (4096, (100_000, 64), F32, False),
    (4096, (100_000,), F32, False),
    (333, (50_257, 768), BF16, True),
    (333, (5000, 70), F16, False),
    (1, (1, 1), F32, True),
]


def make_launches():
    for (n, *t), d, v, m, dtype, options in STEPS:
        head = SampledSoftmax(d, v, m or 1, device="meta", dtype=dtype, **options)
        input = torch.empty(n, d, device="meta", dtype=dtype, requires_grad=True)
        target = torch.empty(n, *t, device="meta", dtype=torch.long)
        loss = head.train(m is not None)(input, target).sum()
        torch.autograd.grad(loss, [input, *head.parameters()])
    for n, d, v, dtype, options in LOG_PROBS:
        input, weight = (torch.empty(x, d, device="meta", dtype=dtype) for x in (n, v))
        target = torch.empty(n, device="meta", dtype=torch.long)
        leaves = input.requires_grad_(), weight.requires_grad_()
        torch.autograd.grad(functional.log_probs(*leaves, target, **options)[0].sum(), leaves)
    for n, d, v, dtype, options in DIVERGENCES:
        leaves = [torch.empty(x, d, device="meta", dtype=dtype, requires_grad=True) for x in (n, v)]
        torch.autograd.grad(functional.divergence(*leaves, *leaves, **options).sum(), leaves)
    for n, d, v in ((2048, 64, 1_000_003), (1, 1, 1)):
        functional.topk(torch.empty(n, d, device="meta"), torch.empty(v, d, device="meta"), 1)
    for trial in self_check._TRIALS.values():
        trial(backend, self_check._Numbers(torch.device("cpu")))
    for proposal, n, t in ((Uniform(2), 1, 1), (Adaptive(99, 4), 300, 3)):
        target = torch.zeros(n, t, dtype=torch.long)
        batch = Batch(torch.zeros(n, 4), target, target == 0)
        sampler_for(proposal, batch, Scheme(1, "stratified", None), None).draw(batch)
    for count, shape, dtype, rowwise in UPDATES:
        table = torch.nn.Parameter(torch.empty(shape, dtype=dtype))
        values = torch.empty(count, *shape[1:], dtype=dtype)
        ids = torch.arange(count)[None]
        table.grad = torch.sparse_coo_tensor(ids, values, shape, check_invariants=False)
        table.grad._coalesced_(False)
        RowAdam([table], rowwise=rowwise).step()


class Driver:
    """As much of one as compiling needs."""

    def __init__(self, target):
        self.get_current_target = lambda: target
        self.get_current_device = lambda: target.arch
        self.get_current_stream = lambda _: 0


def usage(kernel, target):
    """Registers for each thread, and bytes or registers spilled."""
    if target.backend == "hip":
        text = kernel.asm["amdgcn"]
        registers, spilled = (
            r"\.vgpr_count:\s+(\d+)",
            r"\.(?:vgpr_spill_count|private_segment_fixed_size):\s+(\d+)",
        )
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(kernel.asm["cubin"])
            file.flush()
            command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
            text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        registers, spilled = r"REG:(\d+)", r"(?:STACK|LOCAL):(\d+)"
    return [max(map(int, re.findall(pattern, text))) for pattern in (registers, spilled)]


def check(name):
    """The faults found for one target."""
    target, compiled = TARGETS[name], {}

    def only_compile(kernel, grid):
        def call(*arguments, **constants):
            assert len(grid) == 1 and 0 < grid[0] < 2**31
            result = kernel.warmup(*arguments, grid=grid, **constants)
            compiled[result.hash] = result, constants

        return call

    triton.runtime.driver.set_active(Driver(target))
    triton.JITFunction.__getitem__ = only_compile
    launch.name_on = lambda _: "triton"
    # As NVIDIA's cards have from sm_80 on
    divergence.has_wide_products = lambda x: x.is_meta and name not in ("sm_75", "gfx942")
    make_launches()

    faults, most = [], 0
    for kernel, constants in compiled.values():
        registers, spilled = usage(kernel, target)
        most, shared = max(most, registers), kernel.metadata.shared
        if spilled or shared > SHARED_MEMORY:
            sizes = {key: value for key, value in constants.items() if key.isupper()}
            faults.append(f"{name}: {kernel.name} {sizes} spills {spilled}, shares {shared} bytes")
    missed = kernels_in_source() - {kernel.name for kernel, _ in compiled.values()}
    faults += [f"{name}: no step launches {each}" for each in missed]
    print(f"Triton {triton.__version__}, {name}: {len(compiled)} kernels, at most {most} registers")
    return faults


def kernels_in_source():
    source = "".join(each.read_text("utf-8") for each in Path(backend.__path__[0]).rglob("*.py"))
    return set(re.findall(r"(?<!def )launch\(\s*(\w+),", source))


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(min(5, os.cpu_count())) as pool:
        faults = [fault for some in pool.map(check, sys.argv[1:] or TARGETS, 1) for fault in some]
    sys.exit("\n".join(faults) or 0)
