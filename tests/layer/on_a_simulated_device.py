"""What an accelerator would refuse, and when its host would wait. test_devices.py starts these.

The default device stays the CPU, so a tensor that the library makes there by mistake is an error.
"""

import copy
import os

import pytest
import simulated_device
import torch
import torch.nn.functional as F
from layers import KINDS, SAMPLINGS, make, skewed
from simulated_device import waits
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from sampled_softmax import Indexed, compat, diagnostics, functional, patch
from sampled_softmax.optim import RowAdam, clip_grad_norm_

HAS_FLOAT64 = bool(os.environ["HAS_FLOAT64"])
DEVICE = simulated_device.register(HAS_FLOAT64)
with_float64 = pytest.mark.skipif(not HAS_FLOAT64, reason="the proposal is on the host")
pytestmark = pytest.mark.filterwarnings("error:sampled_softmax.patch")


def batch(rows=41):
    """Each row's target is the place of its largest feature."""
    input = torch.randn(rows, 4)
    return input.to(DEVICE).requires_grad_(), input.argmax(1).to(DEVICE)


def step(loss, module, optimizer):
    optimizer.zero_grad()
    loss.backward()
    clip_grad_norm_(module.parameters(), 5.0)
    optimizer.step()


def test_the_device_notices():
    on_device = torch.ones(3).to(DEVICE)
    waits.clear()
    assert on_device.sum().item() == 3 and on_device.tolist() and len(waits) == 2
    with pytest.raises(RuntimeError, match="same device"):
        on_device + torch.ones(3)
    if not HAS_FLOAT64:
        with pytest.raises(TypeError, match="no float64"):
            on_device.double()
        with pytest.raises(NotImplementedError, match="MPS"):
            on_device.mode()


@pytest.mark.parametrize(
    "options",
    [
        *({"kind": kind} for kind in KINDS),
        *({"sampling": each} for each in SAMPLINGS),
        {"kind": "sparse", "gradient_samples": 4, "normalize": True, "temperature": 0.1},
        {"kind": "indexed", "gradient_samples": 4, "softcap": 9.0, "excluded": [59]},
        {"label_smoothing": 0.01, "class_weight": torch.ones(60), "dtype": torch.bfloat16},
    ],
    ids=lambda options: ",".join(map(str, [options.get("kind", ""), *options])),
)
def test_a_layer_learns(options):
    head = make(**options).to(DEVICE)
    optimizer, dtype = RowAdam(head.parameters(), 0.3), head.weight.dtype
    for _ in range(12):
        input, target = batch()
        step(head(input.to(dtype), target), head, optimizer)
    input, target = batch(100)
    input = input.detach().to(dtype)
    twin, found = copy.deepcopy(head).cpu().eval(), head.eval()(input, target)
    assert found < 1.2 and head.proposal.probs.is_cpu != HAS_FLOAT64
    assert_close(found.cpu(), twin(input.cpu(), target.cpu()))
    assert head.topk(input, 3).indices.cpu().equal(twin.topk(input.cpu(), 3).indices)
    assert head.rank(input, target).cpu().equal(twin.rank(input.cpu(), target.cpu()))
    head.resize(70, optimizer)
    step(head.train()(input, target), head, optimizer)


@with_float64
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("kind", KINDS)
def test_the_host_waits_only_to_merge_each_sparse_gradient(kind, dtype):
    head = make(kind, device=DEVICE, dtype=dtype)
    optimizer, (input, target) = RowAdam(head.parameters()), batch()
    for training in (True, True, True, True, False):  # the first moves tables, and most refresh
        waits.clear()
        loss = head.train(training)(input.to(dtype), target)
        if training:
            step(loss, head, optimizer)
        if head.proposal._steps_taken() > 1:
            assert len(waits) == 2 * (kind == "sparse" and training), waits


def test_options_may_move_in_inference_mode():
    """Lightning validates in it before it trains."""
    head = make(class_weight=torch.ones(60), excluded=[59]).to(DEVICE).eval()
    input, target = batch()
    with torch.inference_mode():
        head(input, target)
    (head(input, target) + head.logits(input)[:, 0].sum()).backward()
    assert head.weight.grad.any()


@pytest.mark.parametrize("reentrant", [True, False])
def test_checkpointing_repeats_the_draw(reentrant):
    head, (input, target), found = make("thinned", reduction="none").to(DEVICE), batch(), []
    for layer, call in ((copy.deepcopy(head), False), (head, True)):
        torch.manual_seed(0)
        for _ in range(3):
            loss = (
                checkpoint(layer, input, target, use_reentrant=reentrant)
                if call
                else layer(input, target)
            )
            loss.sum().backward()
        found.append(layer.weight.grad.cpu())
    assert_close(*found)


def test_the_functions():
    (input, target), table = batch(), torch.randn(60, 4).to(DEVICE).requires_grad_()
    probs = torch.full((60,), 1 / 60)
    losses = [
        functional.tower_cross_entropy(
            input,
            table.__getitem__,
            target,
            Indexed(60, 4, 6),
            num_samples=16,
            in_batch_probs=probs,
        ),
        functional.in_batch_cross_entropy(input, table[target], target, probs.to(DEVICE)[target]),
        compat.sampled_softmax_loss(
            table, table[:, 0], target[:, None], input, 8, 60, seed=1
        ).sum(),
    ]
    for loss in losses:
        assert all(
            each.isfinite().all() and each.any()
            for each in torch.autograd.grad(loss, [input, table])
        )
    assert 0 < diagnostics.gradient_error(make().to(DEVICE), input, target, 3).weight.mse.value < 9


def test_a_patched_model_learns():
    model = nn.Sequential(nn.Linear(4, 8), nn.Linear(8, 20_000)).to(DEVICE)
    patch(model[1])
    optimizer = torch.optim.AdamW(model.parameters(), 0.1)
    for _ in range(12):
        input, target = batch(16)
        step(F.cross_entropy(model(input).float(), target), model, optimizer)
    assert F.cross_entropy(model.eval()(input), target) < 2


@with_float64
@pytest.mark.parametrize("ignored", [0, 5])
@pytest.mark.parametrize("options", [{"num_samples": 8}, {"gradient_samples": 8}], ids=str)
def test_a_patched_loss_waits_once(ignored, options):
    linear, (input, target) = patch(nn.Linear(4, 60).to(DEVICE), **options), batch()
    target[:ignored] = -100
    for _ in range(2):
        waits.clear()
        F.cross_entropy(linear(input), target).backward()
    assert len(waits) == 1


def test_logits_that_are_read_too_late_are_an_error_and_no_assertion():
    linear, (input, target) = patch(nn.Linear(4, 60).to(DEVICE), 8), batch()
    F.cross_entropy(logits := linear(input), target).backward()
    linear.weight.data.add_(1)  # as a fused optimizer does, which leaves the version alone
    assert "never computed" in repr(logits)
    for use in (torch.argmax, lambda x: F.cross_entropy(x, target)):
        with pytest.raises(RuntimeError, match="too late") as raised:
            use(logits)
        assert raised.type.__name__ == "TooLateError"


@pytest.mark.parametrize("home, other", [(DEVICE, "cpu"), ("cpu", DEVICE)])
def test_logits_that_move_to_another_device_stay_deferred(home, other):
    """Accelerate moves a model's output to its input's device."""
    plain, input, found = nn.Linear(4, 60).to(home), torch.randn(9, 4).to(home), []
    target, extra = (
        skewed(60, 9).index_fill(0, torch.tensor(2), -100).to(other),
        torch.rand(60).to(other),
    )
    for linear in (patch(copy.deepcopy(plain)), plain):
        logits = linear(input).to(other, non_blocking=False) * extra[0] + extra
        losses = F.cross_entropy(logits[1:], target[1:], extra, reduction="none")
        losses.sum().backward()
        assert losses.device == target.device
        found.append([each.cpu() for each in (losses, linear.weight.grad, linear.bias.grad)])
    assert_close(*found)


@pytest.mark.parametrize("training", [True, False])
def test_a_replica_of_a_patched_layer_names_the_way_out(training):
    linear = patch(nn.Linear(4, 60)).train(training)
    replica = linear._replicate_for_data_parallel()
    with pytest.raises(RuntimeError, match=r"nn\.DataParallel.*torchrun"):
        replica(batch()[0])
