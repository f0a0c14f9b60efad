"""Autocast, and layers in other dtypes."""

import copy

import pytest
import torch
import torch.nn.functional as F
from layers import all_finite, device_type, skewed
from torch import nn
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax, Unigram
from sampled_softmax.functional import Candidates, sampled_cross_entropy
from sampled_softmax.optim import RowAdam


@pytest.mark.parametrize("dtype, tolerance", [(torch.bfloat16, 2e-2), (torch.float16, 2e-3)])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_autocast_with_a_scaler(kind, dtype, tolerance, kernel):
    def train(head, enabled):
        torch.manual_seed(1)
        scaler, before = (
            torch.GradScaler(device_type(), 2.0**30, enabled=enabled),
            head.weight.detach().clone(),
        )
        optimizer, input = torch.optim.SGD(head.parameters(), 1.0), torch.randn(12, 4)
        for _ in range(30):  # float16 overflows until the scale has come down
            optimizer.zero_grad()
            with torch.autocast(device_type(), dtype, enabled=enabled):
                loss = head(input, torch.arange(12))
            scaler.scale(loss).backward()
            scaler.step(optimizer)
            scaler.update()
            if not torch.equal(before, head.weight):
                return loss, head.weight - before, scaler.get_scale()
        raise AssertionError("no step was taken")

    head = SampledSoftmax(4, 60, sparse=kind == "sparse")
    exact, (loss, change, scale) = train(copy.deepcopy(head), False), train(head, True)
    overflows = dtype == torch.float16 and kernel in (
        "torch",
        "triton",
    )  # the compiled ones have no float16
    assert loss.dtype == torch.float32 and (scale < 2**30) == overflows
    assert (change - exact[1]).norm() < tolerance * exact[1].norm()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_dtypes(head, dtype):
    if head.gradient_samples:  # rounding may move a point, so each must count for little
        head.gradient_samples = 1000
    twin, input, results = copy.deepcopy(head), torch.randn(12, 4), []
    for layer, rows in ((head.to(dtype), input.to(dtype)), (twin, input)):
        torch.manual_seed(1)
        layer(rows, torch.arange(12)).backward()
        results.append(layer.weight.grad.to_dense().float())
    assert_close(*results, atol=5e-3, rtol=2e-2)
    RowAdam(head.parameters(), eps=1e-4).step()
    assert head.weight.isfinite().all() and head.proposal.probs.dtype == torch.float64
    with pytest.raises(TypeError, match="dtype"):
        head(input, torch.arange(12))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_leaves_the_proposal_alone(dtype):
    head = SampledSoftmax(2, 3, 2, proposal=Unigram([1, 1e-9, 1], power=1))
    before, input = head.proposal.probs.clone(), torch.randn(3, 2, dtype=dtype)
    head.to(dtype).proposal.refresh()
    assert torch.equal(head.proposal.probs, before)
    assert all_finite(head(input, torch.arange(3)), head)
    tiny = torch.tensor([1e-9, 1e-9, 1e-9], dtype=torch.float64)
    hit = Candidates(torch.tensor([1, 1, 2]), tiny, tiny)
    assert all_finite(sampled_cross_entropy(input, head.weight, torch.arange(3), hit), head)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("mode", ["dense", "sparse", "exact", "smoothed"])
def test_repeated_ids_add_up_in_float32(mode, dtype):
    """With every class a candidate, the gradients are nn.Linear's."""
    head = SampledSoftmax(8, 1000, 1000, sparse=mode == "sparse").to(dtype).train(mode != "exact")
    head.label_smoothing = 0.1 * (mode == "smoothed")
    input, target = torch.randn(8192, 8).add(1).to(dtype), skewed(1000, 8192)
    head(input, target).backward()
    linear = copy.deepcopy(head).float().to_linear()
    linear.zero_grad()
    F.cross_entropy(linear(input.float()), target, label_smoothing=head.label_smoothing).backward()
    for ours, true in zip(head.parameters(), linear.parameters(), strict=True):
        assert (ours.grad.to_dense() - true.grad).norm() < 0.01 * true.grad.norm()


@pytest.mark.parametrize("sparse", [False, True])
def test_many_groups_in_bfloat16_have_float32s_gradients(sparse):
    head = SampledSoftmax(8, 1000, 8, groups=2048, sparse=sparse, label_smoothing=0.5).bfloat16()
    input, target = torch.randn(8192, 8).add(1).bfloat16(), skewed(1000, 8192)
    head(input, target)
    twin = copy.deepcopy(head).float()
    for layer in (head, twin):
        torch.manual_seed(1)
        layer(input.to(layer.weight.dtype), target).backward()
    for ours, true in zip(head.parameters(), twin.parameters(), strict=True):
        assert (ours.grad.to_dense() - true.grad.to_dense()).norm() < 0.02 * true.grad.norm()


@pytest.mark.parametrize("sparse", [False, True])
def test_a_bfloat16_layer_learns_a_frequent_classs_probability(sparse):
    head = SampledSoftmax(1, 1000, 64, sparse=sparse).bfloat16()
    optimizer, input = RowAdam([head.bias]), torch.zeros(8192, 1, dtype=torch.bfloat16)
    p = torch.arange(1.0, 1001).reciprocal()
    for step in range(150):
        optimizer.param_groups[0]["lr"] = 0.2 * (1 - step / 150)
        head.zero_grad()
        head(input, p.multinomial(8192, True)).backward()
        optimizer.step()
    assert head.bias.float().softmax(0)[0].item() == pytest.approx(1 / float(p.sum()), rel=0.1)


@pytest.mark.long
def test_the_exact_loss_of_many_classes_does_not_overflow_float16(kernel, monkeypatch):
    monkeypatch.setattr("sampled_softmax._kernels.tiled.tiles.tile_size", lambda _: 1 << 25)
    head, input = SampledSoftmax(2, 300_000, bias=False).eval(), torch.zeros(2, 2).requires_grad_()
    nn.init.normal_(head.weight, 0.3, 0.1)
    with torch.autocast(device_type(), torch.float16):
        (1024 * head(input, torch.arange(2))).backward()
    expected = 512 * (head.weight.mean(0) - head.weight[:2])
    assert_close(input.grad, expected.detach(), rtol=0, atol=0.5)
    assert head.weight.grad.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_sparse_gradients_in_half_precision_accumulate(dtype, smoothing):
    head = SampledSoftmax(4, 50, "all", sparse=True, label_smoothing=smoothing, dtype=dtype)
    input, target = torch.randn(6, 4, dtype=dtype), torch.arange(6)
    head(input, target).backward()
    once = head.weight.grad.to_dense().float()
    head(input, target).backward()
    assert_close(head.weight.grad.to_dense().float(), 2 * once, rtol=0.02, atol=1e-3)
    before = head.weight.detach().clone()
    RowAdam(head.parameters(), 0.1).step()
    assert head.weight.isfinite().all() and not head.weight.equal(before)
