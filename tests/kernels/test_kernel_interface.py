"""Which kernel runs, and what it refuses."""

import os
import shutil
import subprocess
import sys
import warnings

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import sampled_softmax
from sampled_softmax import SampledSoftmax
from sampled_softmax._kernels import choice, compiled
from sampled_softmax._kernels.compiled import build, library
from sampled_softmax._kernels.records import RowStep, problem_of


@pytest.fixture
def environment(monkeypatch):
    caches = library.kernel, library.available, library.load, library.say_if_it_is_missing
    monkeypatch.delenv(library.VARIABLE, raising=False)
    for each in caches:
        each.cache_clear()
    yield monkeypatch
    for each in caches:
        each.cache_clear()


def test_the_variable_forces_a_kernel(kernel):
    assert sampled_softmax.kernel() == kernel
    assert (choice.choose(torch.zeros(1)) is compiled) == (kernel != "torch")


def test_the_default_is_the_widest_that_torch_finds_too(environment):
    widest = {"AVX512": "avx512", "AVX2": "avx2"}.get(torch.backends.cpu.get_cpu_capability())
    assert sampled_softmax.kernel() == (widest or "portable")


def test_a_kernel_that_is_unknown_or_lacking_is_an_error(environment):
    environment.setenv(library.VARIABLE, "sse")
    with pytest.raises(ValueError, match="must be one of avx512, avx2, portable, torch"):
        sampled_softmax.kernel()
    environment.setenv(library.VARIABLE, "avx512")
    environment.setattr(library, "available", lambda: (("portable",), "this processor lacks"))
    with pytest.raises(RuntimeError, match="this processor lacks"):
        sampled_softmax.kernel()


def test_a_stale_build_is_not_loaded_and_that_is_said_once(environment, tmp_path):
    folder = shutil.copytree(build.HERE, tmp_path / "compiled")
    with (folder / "source" / "simd.h").open("a") as file:
        file.write("// an edit\n")
    environment.setattr(build, "HERE", folder)
    head = SampledSoftmax(2, 9, 3)
    with warnings.catch_warnings(record=True, action="always") as said:
        for _ in range(2):
            head(torch.zeros(1, 2), torch.tensor([1])).backward()
    assert sampled_softmax.kernel() == "torch"
    assert ["install GCC or Clang" in str(each.message) for each in said] == [True]
    library.kernel.cache_clear()
    environment.setenv(library.VARIABLE, "portable")
    with pytest.raises(RuntimeError, match="is not built"):
        sampled_softmax.kernel()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_it_uses_torchs_threads_and_no_others():
    code = """if True:
        import os, torch, sampled_softmax
        torch.set_num_threads(3)
        torch.zeros(1 << 20).exp_()
        before = len(os.listdir("/proc/self/task"))
        head = sampled_softmax.SampledSoftmax(64, 9000, groups=1)
        head(torch.zeros(999, 64), torch.arange(999)).backward()
        assert len(os.listdir("/proc/self/task")) == before
    """
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ)


def problem(**changes):
    target, ids = torch.tensor([[0], [4]]), torch.tensor([[1, 3]])
    fields = {"hidden": torch.zeros(2, 3), "target": target, "valid": target >= 0, "hits": target}
    fields |= {"weight": torch.zeros(5, 3), "bias": torch.zeros(5), "temperature": 1.0}
    fields |= {"ids": ids, "expected_counts": ids.double(), "count_ratios": torch.ones(2, 2)}
    fields |= {"row_ids": target, "row_expected_counts": target.double() + 1}
    options = {"normalize": False, "dtype": torch.float32, "every_row": False}
    return problem_of(fields | options | changes)


@pytest.mark.parametrize(
    "field, value, error",
    [
        ("hidden", torch.zeros(2, 2), ValueError),
        ("bias", torch.zeros(4), ValueError),
        ("target", torch.tensor([[0], [5]]), IndexError),
        ("target", torch.tensor([[0], [-1]]), IndexError),
        ("target", torch.tensor([[0], [1]], dtype=torch.int32), ValueError),
        ("ids", torch.tensor([[1, 5]]), IndexError),
        ("ids", torch.tensor([[-1, 2]]), IndexError),
        ("ids", torch.tensor([[3, 1]]), ValueError),
        ("expected_counts", torch.ones(1, 1, dtype=torch.float64), ValueError),
        ("order", torch.tensor([0, 2]), ValueError),
        ("order", torch.tensor([1, 1]), ValueError),
        ("row_ids", torch.tensor([[0], [5]]), IndexError),
        ("row_expected_counts", None, ValueError),
        ("count_ratios", torch.ones(2, 1), ValueError),
    ],
)
def test_a_wrong_size_or_id_is_an_error(field, value, error):
    """The public functions check these first. The kernel does not rely on that."""
    compiled.fused(problem(), True, None, True)
    with pytest.raises(error):
        compiled.forward(problem(**{field: value}), True, True)
    with pytest.raises(error):
        compiled.fused(problem(**{field: value}), True, None, True)


def test_a_wrong_thinning_is_an_error():
    thinned = problem(gradient_samples=2, offsets=torch.zeros(2, 1, dtype=torch.float64))
    terms = compiled.forward(thinned, True, False)
    with pytest.raises(IndexError):
        outside = terms._replace(kept_ids=terms.kept_ids + 5)
        compiled.backward(thinned, outside, terms.log_sum, terms.target_logits, True)
    with pytest.raises(ValueError):
        compiled.fused(problem(gradient_samples=2, offsets=torch.zeros(1, 1)), True, None, True)


@pytest.mark.parametrize(
    "row, moments, error", [(5, 5, IndexError), (-1, 5, IndexError), (4, 4, ValueError)]
)
def test_an_update_outside_the_table_is_an_error(row, moments, error):
    grad = torch.sparse_coo_tensor([[row]], torch.ones(1, 3), (5, 3), check_invariants=False)
    tables = torch.zeros(5, 3), torch.zeros(moments, 3), torch.zeros(5).long(), torch.tensor(0)
    with pytest.raises(error):
        compiled.update_rows(grad, RowStep(*tables, 0.1, 0.9, 1e-8, 0.0, 1.0))
    assert not any(each.any() for each in tables)


class Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_default_step_on_torchs_operators_takes_at_most_50(sparse, environment):
    environment.setenv(library.VARIABLE, "torch")
    head = SampledSoftmax(16, 33_278, sparse=sparse)
    input, target = torch.randn(1024, 16, requires_grad=True), torch.randint(1000, (1024,))
    for _ in range(10):  # the next step has no refresh
        head(input, target)
    with Launches() as launches:
        torch.autograd.grad(head(input, target), [input, *head.parameters()])
    assert 20 < launches.count <= 50
