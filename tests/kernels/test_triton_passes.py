"""Triton's passes, at the sizes where they take more than one turn."""

import pytest
import torch
import torch.nn.functional as F
from layers import device_type
from torch.testing import assert_close

from sampled_softmax._core.batch import Batch
from sampled_softmax._core.scorer import Scorer
from sampled_softmax._kernels.records import Needs, Problem, Statistics, Thinning
from sampled_softmax._kernels.tiled.passes import Entries

pytest.importorskip("triton")
if device_type() not in ("cpu", "cuda"):
    pytest.skip("Triton has no such device", allow_module_level=True)

from sampled_softmax._kernels import triton as backend
from sampled_softmax._kernels.triton.passes import kept, points


def test_classes_that_begin_and_end_on_and_beside_the_runs():
    run = kept._RUN
    counts = torch.tensor([run, 0, 1, run - 1, 2 * run + 1, run - 2, 3, 3 * run, run - 2, 1, 0])
    places = torch.arange(len(counts)).repeat_interleave(counts)
    places = F.pad(places, (0, 2 * run + 1))  # with gradients of 0
    grads = torch.randn(len(places)) * (torch.arange(len(places)) < counts.sum())
    order = torch.randperm(len(places))
    places, grads = places[order].view(-1, 2), grads[order].view(-1, 2)
    hidden = torch.randn(len(places), 520)

    entries = Entries(grads=grads, hidden=hidden, scale=torch.tensor(0.5))
    weight, bias = kept.class_sums(places, entries, len(counts), torch.float32)
    matrix = torch.zeros(len(places), len(counts)).scatter_add_(1, places, grads).double() / 2
    assert_close(weight, (matrix.T @ hidden.double()).float(), rtol=0, atol=1e-4)
    assert_close(bias, matrix.sum(0).float(), rtol=0, atol=1e-4)


@pytest.mark.parametrize("are_logs", [False, True])
def test_points_on_a_long_line_with_empty_segments(are_logs):
    k = 300
    lengths = torch.rand(2, 1, 1300).pow(8) * (torch.rand(2, 1, 1300) < 0.5)
    lengths[..., :3] = 0
    lengths[..., -3:] = 0
    offsets = torch.tensor([[0.0], [1 - 1e-9]], dtype=torch.float64)
    found = points.located(lengths.log() + 200 if are_logs else lengths, offsets, k, are_logs)

    shares = F.normalize(lengths[:, 0].double(), p=1)
    own = shares.gather(1, found.segments.long())
    along = shares.cumsum(1).gather(1, found.segments.long()) - (1 - found.fractions) * own
    assert (own > 0).all() and found.fractions.min() >= 0 and found.fractions.max() <= 1
    assert_close(along, (offsets + torch.arange(k)) / k, rtol=0, atol=1e-5)


def test_the_statistics_of_rows_with_many_segments():
    """The likeliest class is among the first segments in one row, and the last in the other."""
    hidden, weight = torch.eye(2), 3 * torch.randn(70_016, 2)
    weight[5, 0], weight[-5, 1] = 14, 14
    no_target = torch.zeros(2, 1, dtype=torch.long)
    problem = Problem(
        batch=Batch(hidden=hidden, target=no_target, valid=no_target.bool()),
        scorer=Scorer(weight=weight, bias=None),
        dtype=torch.float32,
        every_row=True,
        thinning=Thinning(16, torch.rand(2, 1, dtype=torch.float64)),
    )
    needs = Needs(hidden=False, table=False, sparse=False)
    (log_sum, _, *others), _ = backend.statistics(problem, needs).forward(problem)
    found = Statistics._make(others)

    logits = weight.T.double()
    probs = logits.softmax(1)
    top, ids = probs.max(1, keepdim=True)
    assert found.top_ids.equal(ids)
    assert_close(log_sum, logits.logsumexp(1, keepdim=True).float())
    assert_close(found.entropy, torch.special.entr(probs).sum(1, keepdim=True).float())
    assert_close(found.rest, (1 / top - 1).float())
