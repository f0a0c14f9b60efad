"""Ignored targets."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from layers import KINDS, SAMPLINGS, make
from reference import gradients
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax, Unigram
from sampled_softmax.optim import RowAdam


def test_padding_is_no_target():
    head, input = SampledSoftmax(2, 200, 8, groups=1), torch.randn(2, 2)
    twin = copy.deepcopy(head)
    for layer, rows in ((head, 2), (twin, 1)):
        torch.manual_seed(1)
        layer(input[:rows], torch.tensor([1, -100])[:rows]).backward()
    assert_close(head.weight.grad, twin.weight.grad)
    assert head.proposal.counts.nonzero().tolist() == [[1]]


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("sampling", [*SAMPLINGS, "eval"])
@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_no_targets_at_all(rows, reduction, sampling, smoothing):
    options = {"reduction": reduction, "label_smoothing": smoothing}
    head = SampledSoftmax(2, 200, 8, sampling=sampling.replace("eval", "iid"), **options)
    input, target = torch.randn(rows, 2, requires_grad=True), torch.full((rows,), -100)
    loss = head.train(sampling != "eval")(input, target)
    assert_close(loss, F.cross_entropy(head.logits(input), target, **options), equal_nan=True)
    loss.sum().backward()
    assert not any(each.grad.any() for each in (input, head.weight, head.bias))


@pytest.mark.parametrize("sampling", ["stratified", "bernoulli"])
@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.long
def test_padding_touches_no_row(sampling, reduction, kernel):
    """Nor does a slot that an empty Bernoulli sample leaves unused."""
    proposal, options = Unigram([1e-12, *[1] * 49], power=1), {"sampling": sampling, "groups": 2}
    head = SampledSoftmax(4, 50, 1, proposal=proposal, sparse=True, reduction=reduction, **options)
    optimizer, before = RowAdam(head.parameters(), 0.01, weight_decay=1e-5), head.weight[0].clone()
    for _ in range(30):
        optimizer.zero_grad()
        head(torch.randn(4, 4), torch.tensor([7, -100, 9, 3])).sum().backward()
        optimizer.step()
    assert torch.equal(head.weight[0], before)


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("options", [{}, {"label_smoothing": 0.1}, {"reduction": "none"}], ids=str)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_an_ignored_row_may_hold_anything(kind, options, training, value, kernel):
    head, input = make(kind, **options).train(training), torch.randn(12, 4)
    target, results = torch.arange(12).index_fill(0, torch.tensor(5), -100), []
    for layer, filling in ((copy.deepcopy(head), 0.0), (head, value)):
        torch.manual_seed(1)
        rows = input.index_fill(0, torch.tensor(5), filling).requires_grad_()
        losses = [layer(rows, target).sum() for _ in range(3)]
        results.append([losses, gradients(sum(losses), rows, *layer.parameters())])
    assert_close(*results)
