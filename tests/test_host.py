"""The library is a guest in its user's process."""

import subprocess
import sys

import pytest
import torch
from torch import nn

from sampled_softmax import SampledSoftmax

pytestmark = pytest.mark.cpu


def test_importing_registers_no_hook():
    code = """if True:
        import sys, torch

        def hooks():
            modules = torch.nn.modules.module, sys.modules["torch.optim.optimizer"]
            found = {k: v for m in modules for k, v in vars(m).items() if k.endswith("_hooks")}
            assert len(found) > 6
            return {name: len(each) for name, each in found.items()}

        before = hooks()
        import sampled_softmax, sampled_softmax.distributed
        assert hooks() == before
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_other_modules_behave_as_before_once_a_layer_exists():
    linear = nn.Linear(3, 20)
    SampledSoftmax.from_linear(linear, 4)(torch.zeros(1, 3), torch.tensor([0]))
    assert nn.LazyLinear(4)(torch.zeros(2, 3)).shape == (2, 4)


@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="this torch has no TorchScript")
def test_scripted_modules_behave_as_before_once_a_layer_exists():
    SampledSoftmax(3, 20, 4)
    scripted = torch.jit.script(nn.Sequential(nn.Linear(3, 20)))
    scripted.add_module("0", torch.jit.script(fresh := nn.Linear(3, 20)))
    assert scripted.state_dict()["0.weight"].equal(fresh.weight)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_process_can_fork_after_building_layers():
    code = """if True:
        import multiprocessing, torch
        from sampled_softmax import *
        torch.set_num_threads(3)
        V = 50_000
        proposals = None, Unigram([1] * V), Adaptive(V, 8), Indexed(V, 8)
        heads = [SampledSoftmax(8, V, proposal=each, excluded=[9]) for each in proposals]
        patch(torch.nn.Linear(8, V))
        def train():
            heads[0](torch.randn(512, 8), torch.zeros(512, dtype=torch.long)).backward()
        (worker := multiprocessing.get_context("fork").Process(target=train, daemon=True)).start()
        worker.join(60)
        assert worker.exitcode == 0
    """
    subprocess.run([sys.executable, "-c", code], check=True)
