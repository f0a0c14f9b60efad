"""What people wrap around a layer."""

import copy
import io
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from reference import OnlyOn
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from sampled_softmax import Adaptive, SampledSoftmax, Unigram
from sampled_softmax.optim import RowAdam, clip_grad_norm_


def make(kind="dense", **options):
    proposal = Adaptive(60, 4, clusters=2) if kind == "adaptive" else None
    return SampledSoftmax(4, 60, 8, proposal=proposal, sparse=kind == "sparse", **options)


@pytest.fixture(params=["dense", "sparse", "adaptive"])
def head(request):
    return make(request.param)


def run(head, call=None, steps=4, calls=1, seed=1, rows=lambda step: 12):
    """The losses and gradients of a few steps, with ``calls`` calls before each backward."""
    torch.manual_seed(seed)
    seen = []
    for step in range(steps):
        head.zero_grad()
        input = torch.randn(calls, rows(step), 4, dtype=head.weight.dtype, requires_grad=True)
        targets = torch.randint(9, (calls, rows(step)))
        loss = sum(
            (head if call is None else call)(*batch) for batch in zip(input, targets, strict=True)
        )
        loss.backward()
        grads = [
            each.grad.to_dense().clone()
            for each in (input, *head.parameters())
            if each.requires_grad
        ]
        seen.append([loss.detach(), *grads])
    return seen


@pytest.fixture
def fresh_compiler():
    torch._dynamo.reset()
    yield
    torch._dynamo.reset()


def test_compile_with_default_options_never_recompiles(fresh_compiler):
    head = make()
    twin, compiled = copy.deepcopy(head), torch.compile(head, fullgraph=True)
    with torch._dynamo.config.patch(error_on_recompile=True):
        assert_close(run(head, compiled, steps=10), run(twin, steps=10))
    assert_close(head.state_dict(), twin.state_dict())
    with pytest.raises((RuntimeError, IndexError), match=r"outside|out of (bounds|range)"):
        compiled(torch.randn(12, 4, requires_grad=True), torch.full((12,), 60))


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "adaptive"},
        {"sampling": "bernoulli", "label_smoothing": 0.1},
        {"sampling": "unique"},
        {"training": False},
    ],
    ids=str,
)
def test_compile_other_options(options, fresh_compiler):
    head = make(**{k: v for k, v in options.items() if k != "training"}).train(
        "training" not in options
    )
    twin, compiled = copy.deepcopy(head), torch.compile(head, fullgraph=True, backend="aot_eager")
    assert_close(run(head, compiled), run(twin))


def test_compile_takes_batches_of_changing_size(fresh_compiler):
    head, options = make(), {"steps": 14, "rows": lambda step: 40 + 7 * step}
    twin, compiled = copy.deepcopy(head), torch.compile(head, fullgraph=True, backend="aot_eager")
    assert_close(run(head, compiled, **options), run(twin, **options))


@pytest.mark.parametrize(
    "use",
    [
        lambda head, *batch: head(*batch) + 2 * head(*batch),
        lambda head, *batch: checkpoint(head, *batch, use_reentrant=False),
    ],
    ids=["called twice", "checkpointed"],
)
def test_compile_neither_merges_nor_repeats_a_draw(use, fresh_compiler):
    head = make()
    twin, compiled = copy.deepcopy(head), torch.compile(partial(use, head), fullgraph=True)
    assert_close(run(head, compiled), run(twin, partial(use, twin)))


def test_compile_with_sparse_gradients(fresh_compiler):
    head = make("sparse")
    with pytest.raises(Exception, match="has no sparse gradients"):
        run(head, torch.compile(head, fullgraph=True, backend="aot_eager"))
    torch._dynamo.reset()
    twin = copy.deepcopy(head)
    assert_close(run(head, torch.compile(head, backend="aot_eager")), run(twin))


@pytest.mark.parametrize("reentrant", [True, False])
@pytest.mark.parametrize("calls", [1, 3])
def test_activation_checkpointing(head, reentrant, calls):
    twin = copy.deepcopy(head)
    again = run(head, lambda *batch: checkpoint(head, *batch, use_reentrant=reentrant), calls=calls)
    assert_close(again, run(twin, calls=calls))
    assert_close(head.state_dict(), twin.state_dict())


@pytest.mark.parametrize("dtype, tolerance", [(torch.bfloat16, 2e-2), (torch.float16, 2e-3)])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_autocast_with_a_scaler(kind, dtype, tolerance, kernel):
    def train(head, enabled):
        torch.manual_seed(1)
        scaler, before = (
            torch.GradScaler("cpu", 2.0**30, enabled=enabled),
            head.weight.detach().clone(),
        )
        optimizer, input = torch.optim.SGD(head.parameters(), 1.0), torch.randn(12, 4)
        for _ in range(30):  # float16 overflows until the scale has come down
            optimizer.zero_grad()
            with torch.autocast("cpu", dtype, enabled=enabled):
                loss = head(input, torch.arange(12))
            scaler.scale(loss).backward()
            scaler.step(optimizer)
            scaler.update()
            if not torch.equal(before, head.weight):
                return loss, head.weight - before, scaler.get_scale()
        raise AssertionError("no step was taken")

    head = SampledSoftmax(4, 60, sparse=kind == "sparse")
    exact, (loss, change, scale) = train(copy.deepcopy(head), False), train(head, True)
    overflows = dtype == torch.float16 and kernel == "torch"  # the compiled ones have no float16
    assert loss.dtype == torch.float32 and (scale < 2**30) == overflows
    assert (change - exact[1]).norm() < tolerance * exact[1].norm()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_dtypes(head, dtype):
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


@pytest.mark.parametrize("how", ["pickle", "deepcopy", "state_dict"])
def test_two_steps_a_copy_and_two_steps_equal_four(head, how):
    fresh, file = copy.deepcopy(head), io.BytesIO()
    run(head, steps=9)  # between two refreshes
    if how == "state_dict":
        torch.save(head.state_dict(), file)
        fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    else:
        fresh = pickle.loads(pickle.dumps(head)) if how == "pickle" else copy.deepcopy(head)
    assert_close(run(fresh, steps=8, seed=2), run(head, steps=8, seed=2), rtol=0, atol=0)


def test_state_dicts_that_do_not_fit():
    state = make().state_dict()
    with pytest.raises(RuntimeError, match="upgrade sampled-softmax"):
        make().load_state_dict(state | {"proposal.format": torch.tensor(2)})
    with pytest.raises(RuntimeError, match=r"proposal\.steps is missing"):
        make().load_state_dict({k: v for k, v in state.items() if k != "proposal.steps"})
    with pytest.raises(RuntimeError, match="was rounded"):
        make().load_state_dict({name: value.half() for name, value in state.items()})
    with pytest.raises(RuntimeError, match=r"Unexpected.*proposal\.probs"):
        SampledSoftmax(4, 60, proposal=Unigram(torch.ones(60))).load_state_dict(state)


@pytest.mark.parametrize("bias", [True, False])
def test_from_and_to_linear(bias):
    linear, input = nn.Linear(4, 60, bias), torch.randn(3, 4)
    loaded, shared = make(bias=bias), SampledSoftmax.from_linear(linear, num_samples=8)
    loaded.load_state_dict(linear.state_dict())
    assert_close(loaded.log_prob(input), linear(input).log_softmax(1))
    assert shared.to_linear().weight is linear.weight and shared.to_linear().bias is linear.bias
    assert run(shared) and linear.weight.grad is not None


@pytest.mark.parametrize("kind", ["dense", "sparse", "adaptive"])
def test_construction_on_meta(kind):
    with torch.device("meta"):
        head = make(kind)
        assert head(torch.empty(5, 4), torch.zeros(5, dtype=torch.long)).is_meta
    twin = make(kind)
    head.to_empty(device="cpu").load_state_dict({"weight": twin.weight, "bias": twin.bias})
    assert_close(run(head), run(twin))


def test_a_fake_accelerator_gets_no_stray_tensor_and_no_read():
    subprocess.run([sys.executable, Path(__file__).with_name("fake_accelerator.py")], check=True)


@pytest.mark.parametrize("kind", ["dense", "sparse", "adaptive"])
@pytest.mark.parametrize("training", [True, False])
def test_a_whole_pass_gets_no_stray_tensor_and_no_read(kind, training):
    """On the meta device, which unlike a fake one has sparse tensors."""
    head = make(kind, device="meta", label_smoothing=0.1 * (kind != "sparse")).train(training)
    head.proposal._move(head.weight.device)
    input = torch.empty(40, 4, device="meta", requires_grad=True)
    with OnlyOn("meta") as watch:
        loss = head(input, torch.zeros(40, dtype=torch.long, device="meta"))
        grads = torch.autograd.grad(loss, [input, head.weight, head.bias])
        head.topk(input, 3)
    assert not watch.strays and grads[1].is_sparse == (kind == "sparse" and training)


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


def test_clipping_no_gradients():
    assert clip_grad_norm_(make().parameters(), 1.0) == 0
