"""Checkpointing, accumulation, frozen and computed parameters."""

import copy
import gc
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from layers import make, run
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import (
    CheckpointPolicy,
    checkpoint,
    create_selective_checkpoint_contexts,
)


@pytest.mark.parametrize("reentrant", [True, False])
@pytest.mark.parametrize("calls", [1, 3])
def test_activation_checkpointing(head, reentrant, calls):
    twin = copy.deepcopy(head)
    again = run(head, lambda *batch: checkpoint(head, *batch, use_reentrant=reentrant), calls=calls)
    assert_close(again, run(twin, calls=calls))
    assert_close(head.state_dict(), twin.state_dict())


def test_two_calls_equal_accumulation_and_a_graph_can_be_retained(head):
    twin, input, target = copy.deepcopy(head), torch.randn(2, 12, 4), torch.arange(12)
    torch.manual_seed(1)
    for rows in input:
        twin(rows, target).backward()
    torch.manual_seed(1)
    loss = head(input[0], target) + head(input[1], target)
    loss.backward(retain_graph=True)
    loss.backward()
    assert_close(head.weight.grad.to_dense(), 2 * twin.weight.grad.to_dense())


@pytest.mark.parametrize("frozen, left", [(["weight"], [0, 1, 3]), (["weight", "bias"], [0, 1])])
def test_frozen_parameters(head, frozen, left):
    whole = run(copy.deepcopy(head))
    for name in frozen:
        getattr(head, name).requires_grad_(False)
    assert_close(run(head), [[step[index] for index in left] for step in whole])


def test_non_contiguous_input(head):
    twin = copy.deepcopy(head)

    def strided(input, target):
        return head(input.t().contiguous().t(), target.int().repeat_interleave(2)[::2])

    assert_close(run(head, strided), run(twin))


def test_what_is_not_supported_raises(head):
    input, target = torch.randn(3, 4, requires_grad=True), torch.arange(3)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(head(input, target), input, create_graph=True)
    with pytest.raises(RuntimeError):
        torch.func.grad(head)(input, target)


def test_computed_weights_and_learned_temperatures():
    normed = nn.utils.parametrizations.weight_norm(make())
    assert all(grad.any() for grad in run(normed)[0])
    with pytest.raises(ValueError, match="to be parameters"):
        run(nn.utils.parametrizations.weight_norm(make("sparse")))
    with pytest.raises(TypeError, match="divide the input"):
        make(temperature=nn.Parameter(torch.tensor(0.5)))


@pytest.mark.cpu
def test_checkpointed_calls_that_were_seeded_alike_keep_their_own_draws(head):
    def seeded(layer):
        return lambda *batch: (
            torch.manual_seed(5),
            checkpoint(layer, *batch, use_reentrant=False),
        )[1]

    twin = copy.deepcopy(head)
    plain = run(twin, lambda *batch: (torch.manual_seed(5), twin(*batch))[1], calls=3)
    assert_close(run(head, seeded(head), calls=3), plain)


def test_what_follows_a_checkpointed_draw_gets_the_same_random_numbers():
    def call(layer, input, target):
        return F.dropout(layer(input, target), 0.5).sum()

    head = make(reduction="none", sampling="unique")
    twin, checkpointed = copy.deepcopy(head), partial(checkpoint, call, head, use_reentrant=False)
    assert_close(run(head, checkpointed), run(twin, partial(call, twin)))


@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.long
def test_selective_checkpointing(head, reduction, kernel):
    def choose(context, op, *args, **kwargs):
        return CheckpointPolicy.MUST_SAVE if op in products else CheckpointPolicy.PREFER_RECOMPUTE

    def call(layer, input, target):
        return layer(input @ mix, target).square().sum()

    aten, mix, head.reduction = torch.ops.aten, torch.randn(4, 4), reduction
    products = aten.mm.default, aten.bmm.default, aten.addmm.default, aten.baddbmm.default
    twin, contexts = copy.deepcopy(head), partial(create_selective_checkpoint_contexts, choose)
    checkpointed = partial(checkpoint, call, head, use_reentrant=False, context_fn=contexts)
    assert_close(run(head, checkpointed), run(twin, partial(call, twin)))
    assert_close(head.state_dict(), twin.state_dict())


@pytest.mark.parametrize("reentrant", [True, False])
def test_a_checkpointed_draw_is_freed_with_its_graph(reentrant):
    head = make("indexed")
    run(head, partial(checkpoint, head, use_reentrant=reentrant), rows=lambda step: 137)
    gc.collect()
    tensors = (each for each in gc.get_objects() if type(each) is torch.Tensor)
    assert not [each.shape for each in tensors if not each.is_nested and each.shape[:1] == (137,)]


@pytest.mark.long
@pytest.mark.parametrize("training", [True, False])
def test_what_is_cached_in_inference_mode_can_be_trained_with(head, training, kernel):
    twin, input, target = copy.deepcopy(head), torch.randn(12, 4), torch.arange(12)
    for layer, mode in ((head, torch.inference_mode), (twin, torch.no_grad)):
        torch.manual_seed(1)
        with mode():
            layer.excluded = [59]
            layer.train(training)(input, target)
            layer.topk(input, 3)
    assert_close(run(head), run(twin))
    assert_close(run(head.train()), run(twin.train()))
