"""One suite for every device and back end.

``--device`` becomes torch's default device. The fixture ``kernel`` runs a test on each back end
that the device has, or on the one that SAMPLED_SOFTMAX_KERNEL names, which all other tests use.
Triton's interpreter is slow, and runs only when it is named.
"""

import contextlib
import gc
import importlib.util
import os
import uuid

import pytest
import torch
from hypothesis import Phase, settings
from layers import KINDS, make

from sampled_softmax._kernels import setting
from sampled_softmax._kernels.compiled import build, library

os.environ["HF_HUB_OFFLINE"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the tensors are tiny


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="such as cuda, or simulated")


def pytest_configure(config):
    device = config.option.device
    if device != "cpu":  # shrinking a failure would take the time of many tests
        settings.register_profile("unshrunk", settings(), phases=[Phase.generate])
        settings.load_profile("unshrunk")
    if device == "cpu":
        os.environ["TRITON_INTERPRET"] = "1"
        with (
            contextlib.suppress(build.BuildError) if setting.forced() else contextlib.nullcontext()
        ):
            build.build()  # so that an edit to the kernel's source is what gets tested
    elif device == "simulated":
        torch.set_default_device(importlib.import_module("simulated_device").register())
    else:
        torch.set_default_device(torch.device(device, int(os.environ.get("LOCAL_RANK", 0))))


def pytest_generate_tests(metafunc):
    if "kernel" in metafunc.fixturenames:
        device = metafunc.config.option.device
        names = [*(library.available()[0] if device == "cpu" else ()), "torch"]
        names += ["triton"] * (device == "cuda" and bool(importlib.util.find_spec("triton")))
        metafunc.parametrize(
            "kernel", [setting.forced()] if setting.forced() else names, indirect=True
        )


def pytest_collection_modifyitems(config, items):
    gc.freeze()  # or each full collection walks through all that has been imported
    config.add_cleanup(gc.unfreeze)

    def is_left_out(item):
        return config.option.device != "cpu" and item.get_closest_marker("cpu")

    config.hook.pytest_deselected(items=[*filter(is_left_out, items)])
    items[:] = [item for item in items if not is_left_out(item)]


def pytest_runtest_setup(item):
    if item.config.option.device == "simulated":
        for lack, names in importlib.import_module("simulated_device").LACKS.items():
            if item.name.startswith(names):
                pytest.skip(f"the simulated device lacks {lack}")


@pytest.fixture
def kernel(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(setting.VARIABLE, request.param)
        setting.forced.cache_clear()
        yield request.param
    setting.forced.cache_clear()


@pytest.fixture(autouse=True)
def working_card(request):
    """After a failed assertion on a card, all else would fail. xdist starts another process."""
    yield
    if request.config.option.device == "cuda" and hasattr(request.config, "workerinput"):
        try:
            torch.cuda.synchronize()
        except RuntimeError:
            os._exit(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def repeatable(request):
    """For a test that compares two runs to the bit. A card adds repeated rows in any order."""
    torch.use_deterministic_algorithms(request.config.option.device == "cuda", warn_only=True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.getbasetemp() / uuid.uuid4().hex  # made by the few tests that use it
    monkeypatch.setenv("SAMPLED_SOFTMAX_CACHE", str(folder))


@pytest.fixture(params=KINDS)
def head(request):
    return make(request.param)


@pytest.fixture
def text_file(tmp_path):
    """Text in which each word is followed by one of two others: the best perplexity is near 2."""
    turns = torch.randint(1, 3, (6000,), generator=torch.Generator().manual_seed(0), device="cpu")
    words = [f"w{number}" for number in (turns.cumsum(0) % 40).tolist()]
    lines = (" ".join(words[start : start + 100]) for start in range(0, len(words), 100))
    path = tmp_path / "text.txt"
    path.write_text("\n".join(lines) + "\n")
    return path
