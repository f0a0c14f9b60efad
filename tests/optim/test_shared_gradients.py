"""Autograd may give several parameters' gradients the same memory."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from sampled_softmax.optim import RowAdam, clip_grad_norm_

pytestmark = pytest.mark.usefixtures("kernel")
KINDS = ["sparse", "dense", "sparse and dense"]


def two_sides_of_a_sum(kind):
    """Two parameters, each of whose gradients is the third result, and in its memory."""
    tables, upstream = [nn.Parameter(torch.randn(6, 4)) for _ in "ab"], 3 * torch.randn(6, 4)
    left, right = (
        nn.functional.embedding(torch.arange(6), table, sparse=True)
        if how == "sparse"
        else table.view(6, 4)
        for table, how in zip(tables, (kind.split()[0], kind.split()[-1]), strict=True)
    )
    ((left + right) * upstream).sum().backward()
    memory = {(p.grad._values() if p.grad.is_sparse else p.grad).data_ptr() for p in tables}
    assert len(memory) == 1
    return tables, upstream


@pytest.mark.parametrize("kind", KINDS)
def test_the_clip_scales_shared_memory_once(kind):
    tables, true = two_sides_of_a_sum(kind)
    norm = 2**0.5 * true.norm()
    assert_close(clip_grad_norm_(tables, 1.0), norm)
    assert_close([p.grad.to_dense() for p in tables], [true / norm] * 2)


def test_the_clip_scales_overlapping_gradients_once():
    block, params = 3 * torch.randn(10), [nn.Parameter(torch.zeros(4)) for _ in range(4)]
    for param, start in zip(params, (3, 0, 6, 2), strict=True):
        param.grad = block[start : start + 4]
    true = torch.cat([p.grad for p in params])
    clip_grad_norm_(params, 1.0)
    assert_close(torch.cat([p.grad for p in params]), true / true.norm())


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_writes_to_no_gradient(kind):
    tables, true = two_sides_of_a_sum(kind)
    twins = copy.deepcopy(tables)
    for twin, table in zip(twins, tables, strict=True):
        twin.grad = table.grad.clone()
    for params in (tables, twins):
        RowAdam(params, 0.1, weight_decay=0.5).step()
    assert_close([p.grad.to_dense() for p in tables], [true] * 2)
    assert_close(tables, twins)
