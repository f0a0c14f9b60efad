"""Cosine logits, capped logits and excluded classes, against the formula written out."""

import itertools
import math

import pytest
import torch
import torch.nn.functional as F
from layers import KINDS, SAMPLINGS, make, skewed
from reference import assert_mean, gradients, logits_of
from torch import nn
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax, Unigram, functional
from sampled_softmax.diagnostics import gradient_error
from sampled_softmax.optim import RowAdam

ALL = {"normalize": True, "softcap": 2.0, "excluded": [0, 150, 299]}
OPTIONS = [{name: value} for name, value in ALL.items()] + [ALL]


def layer(options, m=512, **more):
    head = SampledSoftmax(9, 300, m, temperature=0.25, **options, **more)
    return head, torch.randn(70, 9, requires_grad=True), skewed(140, 70) + 1


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("mode", ["eval", "dense", "sparse"])
@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_with_every_class_it_is_the_formula(options, mode, reduction, kernel):
    head, input, target = layer(options, sparse=mode == "sparse", reduction=reduction)
    target[3], leaves = -100, (input, head.weight, head.bias)
    true = F.cross_entropy(logits_of(head, input), target, reduction=reduction)
    loss = head.train(mode != "eval")(input, target)
    assert_close(loss, true.float())
    assert_close(
        gradients(loss.sum(), *leaves), gradients(true.sum(), *leaves), atol=2e-5, rtol=1e-4
    )


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_logits_and_log_prob(options):
    head, input, _ = layer(options)
    assert_close(head.logits(input), logits_of(head, input).float())
    assert_close(head.log_prob(input), logits_of(head, input).log_softmax(1).float())
    with pytest.warns(UserWarning, match="nn.Linear has no") as warned:
        head.to_linear()
    assert len(warned) == len(options) + 1


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("training", [True, False])
def test_label_smoothing_spreads_over_the_classes_that_are_left(options, training, monkeypatch):
    monkeypatch.setattr("sampled_softmax._loss.smoothing._SLICE", 128)
    head, input, target = layer(options, label_smoothing=0.2)
    logits, leaves = logits_of(head, input), (input, head.weight, head.bias)
    left = logits[0].isfinite()
    true = F.cross_entropy(logits[:, left], left.cumsum(0)[target] - 1, label_smoothing=0.2)
    loss = head.train(training)(input, target)
    assert_close(loss, true.float())
    assert_close(gradients(loss, *leaves), gradients(true, *leaves))


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_with_every_proposal_the_complementary_sum_aims_at_the_formulas_z(kind, kernel):
    head = make(
        kind, estimator="css", reduction="none", temperature=0.3, **ALL | {"excluded": [0, 59]}
    )
    input, target = torch.randn(4, 4), torch.tensor([1, 2, 30, 58])
    true = F.cross_entropy(logits_of(head, input), target, reduction="none").exp()
    head.groups = 200
    found = [head(input.repeat(200, 1), target.repeat(200)).view(200, 4) for _ in range(30)]
    assert_mean(torch.stack(found).detach().exp().mean(1), true)


@pytest.mark.long
@pytest.mark.parametrize("kind, sampling", list(itertools.product(KINDS, SAMPLINGS)))
def test_an_excluded_row_is_never_touched(kind, sampling, kernel):
    if (kind, sampling) == ("indexed", "unique"):
        with pytest.raises(ValueError, match="Indexed needs exact"):
            make(kind, sampling=sampling)
        return
    head = make(kind, sampling=sampling, excluded=[0, 7, 58, 59])
    table = nn.Embedding(60, 4, padding_idx=0, sparse=head.sparse)
    head.weight, before = table.weight, table.weight.detach().clone()
    optimizer = RowAdam(head.parameters(), 0.1)
    for _ in range(15):
        optimizer.zero_grad()
        target = torch.randint(8, 20, (32,)).index_fill(0, torch.tensor(5), -100)
        loss = head(table(torch.randint(5, (32, 3))).sum(1), target)
        loss.backward()
        optimizer.step()
        if head.sparse:
            assert not torch.isin(head.excluded, head.bias.grad._indices()).any()
    moved = (table.weight != before).any(1)
    assert loss.isfinite() and not moved[head.excluded].any() and moved.sum() > 30
    assert not table.weight[0].any()


def test_an_excluded_class_takes_up_no_sample():
    head = SampledSoftmax(2, 5, 2, proposal=Unigram([1e9, 1, 1, 1, 1]), excluded=[0], sparse=True)
    head(torch.randn(1, 2), torch.tensor([1])).backward()
    head.excluded = [0, 3, 4]
    input, target = torch.randn(3, 2), torch.tensor([1, 2, 2])
    assert head.bias.grad._nnz() >= 2
    assert_close(head(input, target), F.cross_entropy(logits_of(head, input), target).float())


def test_an_ignored_row_may_hold_nan(kernel):
    head, input, target = layer(ALL, 32)
    input.data[3], target[3] = math.nan, -100
    assert all(g.isfinite().all() for g in gradients(head(input, target), input, head.weight))


def test_gradient_error_measures_the_layers_own_loss():
    head, input, target = layer(ALL)
    assert gradient_error(head, input, target, 3).weight.mse.value < 1e-10
    head.num_samples = 64
    assert 1e-6 < gradient_error(head, input, target, 3).hidden.mse.value < 0.1


def test_functional_takes_the_same_options():
    head, input, target = layer(ALL)
    given = ALL | {"bias": head.bias, "temperature": 0.25}
    true = head(input, target)
    assert_close(functional.exact_cross_entropy(input, head.weight, target, **given), true)
    assert_close(
        functional.sampled_cross_entropy(input, head.weight, target, head.proposal, **given), true
    )
    assert_close(functional.topk(input, head.weight, 3, **given), head.topk(input, 3))
    assert_close(functional.rank(input, head.weight, target, **given), head.rank(input, target))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"softcap": 0}, "softcap must be"),
        ({"normalize": "yes"}, "normalize must be"),
        ({"excluded": [60]}, "excluded must be in"),
        ({"excluded": [0.5]}, "integer class ids"),
        ({"excluded": range(60)}, "leaves none"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        make(**options)


@pytest.mark.cpu
@pytest.mark.parametrize("training", [True, False])
def test_an_excluded_target_is_an_error(training):
    with pytest.raises(ValueError, match="target holds an excluded class"):
        make(excluded=[3]).train(training)(torch.zeros(2, 4), torch.tensor([1, 3]))
