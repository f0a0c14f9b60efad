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
from sampled_softmax._core.scorer import Scorer
from sampled_softmax._kernels import compiled, dispatch, setting
from sampled_softmax._kernels.compiled import build, library
from sampled_softmax._kernels.compiled.problem import arguments
from sampled_softmax._kernels.records import Needs, Problem, Reduction, RowStep, Thinning
from sampled_softmax.functional import Batch, Candidates

pytestmark = pytest.mark.cpu

NEEDS = Needs(hidden=True, table=True, sparse=True)


@pytest.fixture
def environment(monkeypatch):
    caches = (
        setting.forced,
        library._target,
        library.available,
        library.load,
        library.say_if_it_is_missing,
    )
    monkeypatch.delenv(setting.VARIABLE, raising=False)
    for each in caches:
        each.cache_clear()
    yield monkeypatch
    for each in caches:
        each.cache_clear()


def test_the_variable_forces_a_kernel(kernel):
    assert sampled_softmax.kernel() == kernel
    served = type(dispatch.log_sums(problem(), NEEDS)).__module__
    assert ("compiled" in served) == (kernel not in ("torch", "triton"))


def test_the_default_is_the_widest_that_torch_finds_too(environment):
    widest = {"AVX512": "avx512", "AVX2": "avx2"}.get(torch.backends.cpu.get_cpu_capability())
    assert sampled_softmax.kernel() == (widest or "portable")


def test_a_kernel_that_is_unknown_or_lacking_is_an_error(environment):
    environment.setenv(setting.VARIABLE, "sse")
    with pytest.raises(ValueError, match="must be one of avx512, avx2, portable, torch, triton"):
        sampled_softmax.kernel()
    environment.setenv(setting.VARIABLE, "avx512")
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
    setting.forced.cache_clear()
    environment.setenv(setting.VARIABLE, "portable")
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


def problem(thinning=None, **changes):
    def changed(record):
        return record._replace(**{name: changes[name] for name in {*changes} & {*record._fields}})

    target, ids = torch.tensor([[0], [4]]), torch.tensor([[1, 3]])
    return Problem(
        batch=changed(Batch(torch.zeros(2, 3), target, target >= 0)),
        scorer=changed(Scorer(torch.zeros(5, 3).requires_grad_(), torch.zeros(5))),
        dtype=torch.float32,
        candidates=changed(Candidates(ids, ids.double())),
        hits=target,
        thinning=thinning,
    )


def log_sums(p):
    return compiled.log_sums(p, NEEDS).forward(p)


def reduced_loss(p):
    return compiled.reduced_loss(p, NEEDS, Reduction(True, None, True)).forward(p)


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
    ],
)
def test_a_wrong_size_or_id_is_an_error(field, value, error):
    """The public functions check these first. The kernel does not rely on that."""
    for run in (log_sums, reduced_loss):
        run(problem())
        with pytest.raises(error):
            run(problem(**{field: value}))


def test_a_wrong_thinning_is_an_error():
    thinned = problem(Thinning(2, torch.zeros(2, 1, dtype=torch.float64)))
    results, saved = log_sums(thinned)
    with pytest.raises(IndexError):
        outside = saved._replace(kept_ids=saved.kept_ids + 5)
        compiled.log_sums(thinned, NEEDS).backward(outside, results)
    with pytest.raises(ValueError):
        reduced_loss(problem(Thinning(2, torch.zeros(1, 1))))


def test_an_option_that_is_unknown_or_missing_is_an_error():
    given = arguments(problem()) | {"log_sum": torch.empty(2), "target_logits": torch.empty(2, 1)}
    library.call("forward", **given)
    with pytest.raises(ValueError, match="has no argument 'kept_wieghts'"):
        library.call("forward", **given, kept_wieghts=torch.empty(2, 1))
    with pytest.raises(ValueError, match="has no argument 'soft_cap'"):
        library.call("forward", **given, soft_cap=2.0)
    del given["softcap"]
    with pytest.raises(ValueError, match="needs softcap to be given"):
        library.call("forward", **given)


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
def test_a_small_step_on_torchs_operators_takes_at_most_50(sparse, environment):
    environment.setenv(setting.VARIABLE, "torch")
    head = SampledSoftmax(16, 33_278, 512, sparse=sparse)
    input, target = torch.randn(1024, 16, requires_grad=True), torch.randint(1000, (1024,))
    for _ in range(10):  # the next step has no refresh
        head(input, target)
    with Launches() as launches:
        torch.autograd.grad(head(input, target), [input, *head.parameters()])
    assert 20 < launches.count <= 50
