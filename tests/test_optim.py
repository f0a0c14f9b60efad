import copy
import io

import pytest
import torch
from torch import nn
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
