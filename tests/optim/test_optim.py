import copy
import io

import pytest
import torch
import torch.distributed.checkpoint as dcp
from layers import make, skewed
from reference import assert_mean
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax
from sampled_softmax.optim import RowAdam, clip_grad_norm_


def sparse_gradient(shape, dtype=torch.float64):
    rows = torch.randint(shape[0], (1, 4))  # some repeated, most absent
    values = torch.randn(4, *shape[1:], dtype=dtype)
    return torch.sparse_coo_tensor(rows, values, shape, check_invariants=True)


def twins(*shape):
    first = nn.Parameter(torch.randn(shape, dtype=torch.float64))
    return first, copy.deepcopy(first)


@pytest.mark.parametrize("rival, decay", [("Adam", 0), ("Adam", 0.1), ("AdamW", 0.1)])
def test_dense_gradients_get_torchs_adam(rival, decay):
    ours, theirs = twins(5, 3)
    optimizers = [
        RowAdam([ours], 0.1, weight_decay=decay, decoupled_weight_decay=rival == "AdamW"),
        getattr(torch.optim, rival)([theirs], 0.1, weight_decay=decay),
    ]
    for _ in range(20):
        ours.grad = theirs.grad = torch.randn_like(ours)
        for optimizer in optimizers:
            optimizer.step()
    assert_close(ours, theirs)


@pytest.mark.parametrize("shape", [(20,), (20, 3), (20, 2, 2)])
def test_sparse_gradients_get_dense_adam_without_momentum(shape):
    ours, theirs = twins(*shape)
    optimizers = [RowAdam([ours], 0.1, (0.9, 0.9)), torch.optim.Adam([theirs], 0.1, (0.0, 0.9))]
    schedulers = [torch.optim.lr_scheduler.ExponentialLR(each, 0.95) for each in optimizers]
    for step in range(40):
        grad = sparse_gradient(shape)
        ours.grad, theirs.grad = grad.to_dense() if step == 7 else grad, grad.to_dense()
        for each in optimizers + schedulers:
            each.step()
    assert_close(ours, theirs)


def test_rowwise_keeps_a_rows_mean_moment():
    table, expected = twins(20, 3)
    optimizer, moment = RowAdam([table], 0.1, (0.9, 0.8), rowwise=True), 0
    for step in range(1, 20):
        table.grad = sparse_gradient((20, 3))
        optimizer.step()
        grad = table.grad.to_dense()
        moment = 0.8 * moment + 0.2 * grad.square().mean(1, keepdim=True)
        expected = expected - 0.1 * grad / ((moment / (1 - 0.8**step)).sqrt() + 1e-8)
    assert_close(table, expected)
    assert optimizer.state[table]["exp_avg_sq"].numel() == 20


def test_weight_decay_leaves_absent_rows_alone():
    table = nn.Embedding.from_pretrained(torch.ones(2, 1), freeze=False, sparse=True)
    optimizer = RowAdam(table.parameters(), 0.1, weight_decay=1, decoupled_weight_decay=True)
    (0 * table(torch.tensor([1]))).sum().backward()
    optimizer.step()
    assert_close(table.weight.flatten(), torch.tensor([1, 0.9]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.usefixtures("repeatable")
def test_state_dict_resumes_exactly(dtype):
    params = [nn.Parameter(torch.randn(200, 2, dtype=dtype)) for _ in range(2)]
    optimizer, file = RowAdam(params, betas=(0.9, 0.9)), io.BytesIO()

    def train(optimizer, params, steps):
        torch.manual_seed(steps)
        for _ in range(steps):
            params[0].grad, params[1].grad = (
                sparse_gradient((200, 2), dtype),
                torch.randn_like(params[1]),
            )
            optimizer.step()

    train(optimizer, params, 301)  # more than bfloat16 can count
    torch.save(optimizer.state_dict(), file)
    resumed = RowAdam(copies := copy.deepcopy(params))
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    train(optimizer, params, 10)
    train(resumed, copies, 10)
    assert_close(copies, params, rtol=0, atol=0)
    assert_close(resumed.state_dict()["state"], optimizer.state_dict()["state"], rtol=0, atol=0)
    with pytest.raises(ValueError, match="RowAdam state dict"):
        resumed.load_state_dict(torch.optim.Adam(copies).state_dict())


@pytest.mark.parametrize("norm_type", [1.0, 2.0, torch.inf])
def test_a_tied_sparse_model_with_accumulation_trains_as_the_dense_one(norm_type):
    def train(sparse, optimizer_class, clip):
        torch.manual_seed(1)
        model = nn.Sequential(
            nn.Embedding(30, 3, sparse=sparse), SampledSoftmax(3, 30, 4, sparse=sparse)
        )
        model[1].weight = model[0].weight
        optimizer, norms = optimizer_class(model.double().parameters(), 0.05, (0.0, 0.99)), []
        for _ in range(8):
            optimizer.zero_grad()
            for tokens in torch.randint(8, (2, 7)):
                model[1](model[0](tokens[:-1]), tokens[1:]).backward()
            assert all(param.grad.is_sparse == sparse for param in model.parameters())
            norms.append(clip(model.parameters(), 0.1, norm_type))
            optimizer.step()
        return norms, list(model.parameters())

    dense = train(False, torch.optim.Adam, nn.utils.clip_grad_norm_)
    assert_close(train(True, RowAdam, clip_grad_norm_), dense)


def test_clipping_no_gradients():
    assert clip_grad_norm_(make().parameters(), 1.0) == 0


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("saved_shape", [(1000, 4), (2000, 3)])
def test_state_of_another_shape_is_refused(sparse, saved_shape):
    def stepped(shape):
        table = nn.Parameter(torch.ones(shape))
        table.grad = torch.ones(shape).to_sparse(1) if sparse else torch.ones(shape)
        (optimizer := RowAdam([table])).step()
        return table, optimizer

    table, optimizer = stepped((2000, 4))
    optimizer.load_state_dict(stepped(saved_shape)[1].state_dict())
    before = table.detach().clone()
    with pytest.raises(ValueError, match=rf"shape \({saved_shape[0]}, .* shape \(2000, 4\)"):
        optimizer.step()
    assert torch.equal(table, before)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("sparse", [False, True])
def test_small_steps_add_up_in_half_precision(sparse, dtype):
    """A step is a quarter of bfloat16's spacing. The gradient's square underflows float16."""
    table, state = nn.Parameter(torch.ones(50, 20, dtype=dtype)), torch.get_rng_state()
    optimizer, grad = RowAdam([table]), torch.full_like(table, 1e-4)
    for _ in range(200):
        table.grad = grad.to_sparse(1) if sparse else grad
        optimizer.step()
    assert_mean(table.detach().double().flatten(), 0.8)
    assert table.std() < 0.05 and torch.equal(state, torch.get_rng_state())


def test_repeated_rows_of_a_bfloat16_embedding_add_up_in_float32():
    table = nn.Embedding(3, 2, sparse=True, dtype=torch.bfloat16)
    table(torch.zeros(4096, dtype=torch.long)).sum().backward()
    assert clip_grad_norm_(table.parameters(), 1e9, torch.inf) == 4096


def test_only_a_channels_last_parameter_is_unfused(monkeypatch):
    params = [nn.Parameter(torch.ones(2, 3, 4, 5)) for _ in range(3)]
    params[1].data = params[1].data.contiguous(memory_format=torch.channels_last)
    fused, original = [], torch._fused_adam_
    monkeypatch.setattr(
        torch, "_fused_adam_", lambda some, *a, **k: (fused.extend(some), original(some, *a, **k))
    )
    sum(param.sum() for param in params).backward()
    RowAdam(params, 0.25).step()
    assert len(fused) == 2 and all(param.allclose(torch.tensor(0.75)) for param in params)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("rowwise", [False, True])
@pytest.mark.usefixtures("repeatable")
def test_the_usual_distributed_checkpoint_saves_and_resumes(tied, rowwise, tmp_path):
    def build():
        model = nn.Sequential(nn.Embedding(60, 4, sparse=True), nn.Linear(4, 4), make("sparse"))
        if tied:
            model[2].weight = model[0].weight
        table = [model[0].weight]
        return model, RowAdam(model.parameters(), 0.1, rowwise=rowwise, sparse_params=table)

    def train(model, optimizer, steps):
        torch.manual_seed(steps)
        for tokens in skewed(60, steps, 9):
            model[2](model[:2](tokens[1:]), tokens[:-1]).backward()
            optimizer.step()
            optimizer.zero_grad()
        return model.state_dict()

    def state_of(pair):
        return dict(zip(("model", "optimizer"), get_state_dict(*pair), strict=True))

    first, second = build(), build()
    state_of(first)  # takes a step on dense zeros
    train(*first, 5)
    assert "exp_avg" not in first[1].state[first[0][2].weight]
    dcp.save(state_of(first), checkpoint_id=tmp_path)
    dcp.load(state := state_of(second), checkpoint_id=tmp_path)
    set_state_dict(*second, model_state_dict=state["model"], optim_state_dict=state["optimizer"])
    assert_close(train(*second, 3), train(*first, 3), rtol=0, atol=0)


def test_a_gradient_of_zeros_does_not_fix_the_rule():
    table = nn.Parameter(torch.ones(20, 3, dtype=torch.float64))
    optimizer = RowAdam([table])
    for grad in (torch.zeros_like(table), sparse_gradient((20, 3))):
        table.grad = grad
        optimizer.step()
    assert "last_step" in optimizer.state[table]


def test_a_dense_step_is_seen_by_what_saved_the_parameter():
    parameter = nn.Parameter(torch.ones(3))
    stale, parameter.grad = parameter.square().sum(), torch.ones(3)
    RowAdam([parameter]).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()
