"""A patched model under DeepSpeed's four stages, over two processes, against the same unpatched."""

import json
import os
import sys
from pathlib import Path

import pytest
from ranks import torchrun


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    script = Path(__file__).with_name("with_deepspeed.py")
    variables = {"DS_ACCELERATOR": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = torchrun(2, script, folder, timeout=900, **variables)
    assert done.returncode == 0, done.stderr[-5000:]
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(2)]


@pytest.mark.parametrize("step", ["own_loss", "loss_outside"])
@pytest.mark.parametrize("stage", range(4))
def test_losses_and_the_mean_gradient(stage, step, results):
    for of_rank in results:
        found = of_rank[f"{stage} {step}"]
        losses, true_losses = found["losses"]
        assert losses == pytest.approx(true_losses, rel=1e-4)
        if stage < 3:
            assert 1e-6 < found["error"] < 1e-3 and not found["warnings"]
        else:
            assert found["error"] < 1e-10 and ["ZeRO-3" in x for x in found["warnings"]] == [True]
