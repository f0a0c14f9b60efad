import json
from pathlib import Path

import pytest
import torch
from reference import gradients
from torch.testing import assert_close

from sampled_softmax import LogUniform, SampledSoftmax, compat

CASES = json.loads((Path(__file__).parents[1] / "data" / "tensorflow.json").read_text())["cases"]


@pytest.mark.parametrize("case", CASES)
def test_losses_and_gradients_are_tensorflows(case):
    leaves = {
        name: torch.tensor(value, requires_grad=True) for name, value in case["leaves"].items()
    }
    given = {"labels": torch.tensor(case["labels"]), "sampled_values": case["sampled_values"]}
    losses = compat.sampled_softmax_loss(**leaves, **given, **case["options"])
    ours = [losses, *gradients(losses @ torch.tensor(case["upstream"]), *leaves.values())]
    theirs = [torch.tensor(each) for each in (case["losses"], *case["gradients"])]
    assert_close(ours, theirs, atol=1e-5, rtol=0)


def test_the_default_draw_is_the_layers_tensorflow_recipe():
    head = SampledSoftmax(3, 50, 9, proposal=LogUniform(50), sampling="unique", reduction="none")
    input, target = torch.randn(6, 3), torch.arange(6)
    torch.manual_seed(1)
    ours = compat.sampled_softmax_loss(
        head.weight.split(20), head.bias, target[:, None], input, 9, 50
    )
    torch.manual_seed(1)
    assert_close(ours, head(input, target))


def test_a_seed_starts_a_stream_of_its_own(monkeypatch):
    args = (torch.randn(50, 3), torch.zeros(50), torch.arange(6)[:, None], torch.randn(6, 3), 9, 50)
    before, runs = torch.get_rng_state(), []
    for _ in range(2):
        monkeypatch.setattr(
            "sampled_softmax.compat._tensorflow._STREAMS", {}
        )  # as in a new process
        runs.append([compat.sampled_softmax_loss(*args, seed=3).tolist() for _ in range(2)])
    assert runs[0] == runs[1] and runs[0][0] != runs[0][1]
    assert torch.equal(before, torch.get_rng_state())
