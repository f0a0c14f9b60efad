"""What can be shown of accelerators without one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from layers import KINDS, make
from reference import OnlyOn

pytestmark = pytest.mark.cpu


@pytest.mark.parametrize("float64", ["1", ""], ids=["like CUDA", "like MPS"])
def test_on_a_simulated_device(float64):
    """It needs a process of its own."""
    if not float64 and torch.__version__ < "2.13":
        pytest.skip("MPS has no assertion on the device")
    tests = Path(__file__).with_name("on_a_simulated_device.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", tests]
    variables = {"HAS_FLOAT64": float64, "SAMPLED_SOFTMAX_KERNEL": ""}
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("training", [True, False])
def test_a_whole_pass_gets_no_stray_tensor_and_no_read(kind, training):
    """On the meta device, whose tensors have no values."""
    head = make(kind, device="meta", label_smoothing=0.1 * (kind != "sparse")).train(training)

    input = torch.empty(40, 4, device="meta", requires_grad=True)
    with OnlyOn("meta") as watch:
        loss = head(input, torch.zeros(40, dtype=torch.long, device="meta"))
        grads = torch.autograd.grad(loss, [input, head.weight, head.bias])
        head.topk(input, 3)
    assert not watch.strays and grads[1].is_sparse == (kind == "sparse" and training)


def test_cuda_graphs_leave_the_draw_out():
    assert torch.Tag.cudagraph_unsafe in torch.ops.sampled_softmax.draw.default.tags


def test_a_manual_capture_is_refused(monkeypatch):
    class OnCuda(torch.Tensor):
        is_cuda = True

    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="CUDA graph cannot capture"):
        make()(torch.zeros(3, 4).as_subclass(OnCuda), torch.arange(3))


@pytest.mark.parametrize("bias", [True, False])
def test_an_offloaded_table_gives_an_error_and_no_numbers(bias):
    head, input, target = make(device="meta", bias=bias), torch.randn(3, 4), torch.arange(3)
    with pytest.raises(ValueError, match="meta") as of_loss:
        head(input, target)
    for call, *arguments in ((head.logits,), (head.log_prob,), (head.topk, 2), (head.rank, target)):
        with pytest.raises(ValueError, match=re.escape(str(of_loss.value))):
            call(input, *arguments)
