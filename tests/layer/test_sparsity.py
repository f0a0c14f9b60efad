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
from sampled_softmax._kernels.compiled import library
from sampled_softmax._sampling.sampler import sampler_for
from sampled_softmax.functional import Batch
from sampled_softmax.optim import RowAdam, clip_grad_norm_


class LargestNewTensor(TorchDispatchMode):
    """In units of a float32, since Triton's interpreter views each tensor as bytes.

    It also sees what the C++ is given to write to, which passes the dispatcher by.
    """

    def __init__(self, monkeypatch, *old):
        super().__init__()
        self.size, self.old, load = 0, {each.untyped_storage() for each in old}, library.load
        monkeypatch.setattr(library, "load", lambda target: Watched(load(target), self.note))

    def note(self, values):
        dense = [t for t in tree_leaves(values) if torch.is_tensor(t) and not t.is_sparse]
        sizes = (t.nbytes // 4 for t in dense if t.untyped_storage() not in self.old)
        self.size = max([self.size, *sizes])

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.note(result := func(*args, **(kwargs or {})))
        return result


class Watched:
    def __init__(self, library, note):
        self.library, self.note = library, note

    def __getattr__(self, name):
        def call(*arguments):
            self.note([each.value for each in arguments])
            return getattr(self.library, name)(*arguments)

        return call


@pytest.mark.cpu
@pytest.mark.long
def test_evaluation_is_exact_in_bounded_memory(kernel, monkeypatch):
    head, rows = SampledSoftmax(4, 100_000, bias=False).eval(), 32 if kernel == "triton" else 512
    with LargestNewTensor(monkeypatch) as largest:
        loss = head(torch.zeros(rows, 4), torch.arange(rows))
        log_probs, _ = head.topk(torch.zeros(rows, 4), 2)
        loss.backward()
    assert head.weight.numel() <= largest.size <= 1 << 20
    assert_close(loss, torch.tensor(math.log(100_000)))
    assert_close(log_probs, -loss.expand(rows, 2))


@pytest.mark.parametrize("sparse", [True, False], ids=["sparse", "dense, which does"])
@pytest.mark.parametrize(
    "options", [*({"sampling": x} for x in SAMPLINGS), {"gradient_samples": 4}], ids=str
)
def test_a_step_makes_nothing_of_the_tables_size(options, sparse, kernel, monkeypatch):
    head = SampledSoftmax(2, 1 << (19 if sparse else 13), 16, sparse=sparse, **options)
    optimizer = RowAdam(head.parameters())

    def step():
        optimizer.zero_grad()
        head(torch.randn(8, 2), torch.arange(8)).backward()
        clip_grad_norm_(head.parameters(), 1.0)
        optimizer.step()

    step()
    batch = Batch(torch.zeros(1, 2), torch.zeros(1, 1).long(), torch.ones(1, 1).bool())
    sums = sampler_for(head.proposal, batch, head._scheme(), None).sums
    state = tree_leaves(
        [[*head.parameters(), *head.buffers()], [*optimizer.state.values()], sums[1:]]
    )
    with LargestNewTensor(monkeypatch, *state) as largest:
        step()
    assert 0 < largest.size < 10_000 if sparse else largest.size >= head.weight.numel()


@pytest.mark.parametrize("real", [1, 0.05, 0], ids=["no padding", "mostly padding", "only padding"])
@pytest.mark.parametrize("k", [None, 8])
def test_spare_slots_and_padding_crowd_no_id(k, real, kernel):
    """An accelerator adds to one row of memory one term after the other."""
    rows = 64 if kernel == "triton" else 4096
    head = SampledSoftmax(4, 1_000_000, rows // 2, gradient_samples=k, sparse=True)
    target = torch.randperm(1_000_000)[:rows].where(torch.arange(rows) < real * rows, -100)
    head(torch.randn(rows, 4), target).backward()
    counts = head.weight.grad._indices().unique(return_counts=True)[1]
    assert (counts < 20).all()


@pytest.mark.parametrize("sparse", [True, False])
def test_a_dense_embedding_that_takes_the_sparsity_away_gets_one_warning(sparse):
    embedding, head = nn.Embedding(60, 4, sparse=sparse), make("sparse")
    head.weight = embedding.weight
    with warnings.catch_warnings(record=True, action="always") as said:
        for _ in range(3):
            head(embedding(torch.arange(5)), torch.arange(5)).backward()
    assert ["give that sparse=True" in str(each.message) for each in said] == [True] * (not sparse)
