import os

import pytest
import torch
from hypothesis import settings
from layers import KINDS, make

from sampled_softmax._kernels import setting
from sampled_softmax._kernels.compiled import build, library

os.environ["HF_HUB_OFFLINE"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the tensors are tiny
build.build()  # so that an edit to the kernel's source is what gets tested

ANY_DEVICE = ("test_losses.py", "test_optim.py")


def pytest_addoption(parser):
    parser.addoption("--device", help="run the loss and optimizer tests there, such as on cuda")


def pytest_collection_modifyitems(config, items):
    if config.option.device:
        items[:] = [item for item in items if item.path.name in ANY_DEVICE]
        torch.set_default_device(config.option.device)


@pytest.fixture(params=[*library.available()[0], "torch"])
def kernel(request):
    """Runs the test on each kernel that this processor has."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(setting.VARIABLE, request.param)
        setting.forced.cache_clear()
        yield request.param
    setting.forced.cache_clear()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("SAMPLED_SOFTMAX_CACHE", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(params=KINDS)
def head(request):
    return make(request.param)


@pytest.fixture
def text_file(tmp_path):
    """Text in which each word is followed by one of two others: the best perplexity is near 2."""
    turns = torch.randint(1, 3, (6000,), generator=torch.Generator().manual_seed(0))
    words = [f"w{number}" for number in (turns.cumsum(0) % 40).tolist()]
    lines = (" ".join(words[start : start + 100]) for start in range(0, len(words), 100))
    path = tmp_path / "text.txt"
    path.write_text("\n".join(lines) + "\n")
    return path
