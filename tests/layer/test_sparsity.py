"""Nothing of the table's size, where that is promised."""

import math
import warnings

import pytest
import torch
from layers import SAMPLINGS, make
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sampled_softmax import SampledSoftmax
from sampled_softmax.optim import RowAdam, clip_grad_norm_


class LargestNewTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view and not func._schema.is_mutable:
            dense = [t for t in tree_leaves(result) if torch.is_tensor(t) and not t.is_sparse]
            self.size = max([self.size, *(t.numel() for t in dense)])
        return result


def test_evaluation_is_exact_in_bounded_memory():
    head = SampledSoftmax(4, 100_000, bias=False).eval()
    with LargestNewTensor() as largest:
        loss = head(torch.zeros(512, 4), torch.arange(512))
        log_probs, _ = head.topk(torch.zeros(512, 4), 2)
        loss.backward()
    assert largest.size <= 1 << 20
    assert_close(loss, torch.tensor(math.log(100_000)))
    assert_close(log_probs, -loss.expand(512, 2))


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_a_step_makes_nothing_of_the_tables_size(sampling):
    head = SampledSoftmax(2, 1 << 19, 16, sampling=sampling, sparse=True)
    optimizer = RowAdam(head.parameters())

    def step():
        optimizer.zero_grad()
        head(torch.randn(8, 2), torch.arange(8)).backward()
        clip_grad_norm_(head.parameters(), 1.0)
        optimizer.step()

    step()
    with LargestNewTensor() as largest:
        step()
    assert 0 < largest.size < 10_000


@pytest.mark.parametrize("sparse", [True, False])
def test_a_dense_embedding_that_takes_the_sparsity_away_gets_one_warning(sparse):
    embedding, head = nn.Embedding(60, 4, sparse=sparse), make("sparse")
    head.weight = embedding.weight
    with warnings.catch_warnings(record=True, action="always") as said:
        for _ in range(3):
            head(embedding(torch.arange(5)), torch.arange(5)).backward()
    assert ["give that sparse=True" in str(each.message) for each in said] == [True] * (not sparse)
