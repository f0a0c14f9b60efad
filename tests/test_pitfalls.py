"""Faults known from other sampled softmaxes, each on a small input."""

import copy
import io
import math

import pytest
import torch
import torch.nn.functional as F
from reference import assert_mean, drawn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sampled_softmax import LogUniform, SampledSoftmax, Uniform, Unigram
from sampled_softmax.functional import Candidates, sampled_cross_entropy
from sampled_softmax.optim import RowAdam, clip_grad_norm_

SAMPLINGS = ["iid", "unique", "bernoulli", "stratified"]
ESTIMATORS = ["importance", "css", "logq"]


class LargestNewTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view and not func._schema.is_mutable:
            dense = [t for t in tree_leaves(result) if torch.is_tensor(t) and not t.is_sparse]
            self.size = max([self.size, *(t.numel() for t in dense)])
        return result


def all_finite(loss, head):
    loss.backward()
    return loss.isfinite() and all(p.grad.isfinite().all() for p in head.parameters())


@pytest.mark.parametrize("temperature", [1.0, 0.05])
@pytest.mark.parametrize("estimator, ratio", [("logq", 1.75), ("css", 4.75), ("importance", 3.75)])
def test_the_correction_has_its_sign_and_no_temperature(estimator, ratio, temperature):
    given = Candidates(torch.tensor([1, 3]), torch.tensor([0.4, 0.8]), torch.tensor([0.2]))
    args = (torch.zeros(1, 2), torch.zeros(4, 2), torch.tensor([0]), given)
    loss = sampled_cross_entropy(*args, estimator=estimator, temperature=temperature)
    assert loss.item() == pytest.approx(math.log(ratio), rel=1e-5)


def learned_distribution(**options):
    p = torch.tensor([0.7, 0.2, 0.1])
    head = SampledSoftmax(1, 3, 2, groups=256, **options)
    optimizer = torch.optim.SGD([head.bias], lr=1.0)
    for step in range(200):
        optimizer.param_groups[0]["lr"] = 2 * (1 - step / 200)
        optimizer.zero_grad()
        head(torch.zeros(1024, 1), p.multinomial(1024, True)).backward()
        optimizer.step()
    return (head.bias.softmax(0) - p).abs().max()


def test_popular_classes_are_not_over_penalised():
    assert learned_distribution(sampling="iid") < 0.01
    assert learned_distribution(sampling="bernoulli") < 0.01
    assert learned_distribution() < 0.04  # a fixed-size sample is only nearly right: see the docs
    assert learned_distribution(sampling="iid", remove_accidental_hits=True) > 0.04


def test_the_target_as_its_own_negative():
    head = SampledSoftmax(2, 4)
    given = Candidates(torch.tensor([2, 2, 2]), torch.full((3,), 0.9))
    args = (torch.randn(1, 2), head.weight, torch.tensor([2]), given)
    loss = sampled_cross_entropy(*args, bias=head.bias, estimator="css")
    assert loss == 0 and all_finite(loss, head) and not head.weight.grad.any()


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_unseen_targets_and_empty_samples(estimator, sampling):
    options = {"estimator": estimator, "sampling": sampling, "groups": 50}
    head = SampledSoftmax(2, 4, 1, proposal=Unigram([0, 5, 3, 2]), **options)
    loss = head(torch.randn(50, 2), torch.zeros(50, dtype=torch.long))
    assert loss.abs() < 10 and all_finite(loss, head)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_more_samples_than_classes(sampling):
    head, input, target = (
        SampledSoftmax(2, 4, 5, sampling=sampling),
        torch.randn(4, 2),
        torch.arange(4),
    )
    loss = head(input, target)
    assert all_finite(loss, head)
    if sampling != "iid":
        assert_close(loss, F.cross_entropy(head.logits(input), target))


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


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(
    "input, target, error, message",
    [
        ((1, 2), [5], IndexError, r"target must be in \[0, 5\), got 5"),
        ((1, 2), [-1], IndexError, "target .* got -1"),
        ((1, 2), [1.0], TypeError, "target must hold integer"),
        ((1, 2), [1, 2], ValueError, "target must have shape"),
        ((1, 2), [[0, 1, 0, 0, 0]], ValueError, "one-hot"),
        ((1, 3), [1], ValueError, "input must have shape"),
    ],
)
def test_bad_arguments_are_named(training, input, target, error, message):
    with pytest.raises(error, match=message):
        SampledSoftmax(2, 5, 2).train(training)(torch.zeros(input), torch.tensor(target))


@pytest.mark.parametrize(
    "name, value",
    [
        *[("num_samples", 0), ("num_samples", 1.5), ("groups", 0), ("estimator", "nce")],
        *[("sampling", "all"), ("temperature", 0), ("reduction", "max"), ("label_smoothing", 2)],
        *[("proposal", Uniform(4)), ("class_weight", torch.ones(4))],
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        SampledSoftmax(2, 5, **{name: value})


def test_unsorted_ids():
    input, target = (
        torch.zeros(1003, 2),
        torch.arange(4).repeat_interleave(torch.tensor([1, 1, 1, 1000])),
    )
    default = SampledSoftmax(2, 4, 2)
    default(input, target)
    assert default.proposal.probs[3] > 0.95
    with pytest.warns(UserWarning, match="sorted by falling frequency"):
        SampledSoftmax(2, 4, 2, proposal=LogUniform(4))(input, target)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_leaves_the_proposal_alone(dtype):
    head = SampledSoftmax(2, 3, 2, proposal=Unigram([1, 1e-9, 1], power=1))
    before, input = head.proposal.probs.clone(), torch.randn(3, 2, dtype=dtype)
    head.to(dtype).proposal.refresh()
    assert torch.equal(head.proposal.probs, before)
    assert all_finite(head(input, torch.arange(3)), head)
    tiny = torch.tensor([1e-9, 1e-9, 1e-9], dtype=torch.float64)
    hit = Candidates(torch.tensor([1, 1, 2]), tiny, tiny)
    assert all_finite(sampled_cross_entropy(input, head.weight, torch.arange(3), hit), head)


def test_the_tail_of_millions_of_classes():
    size = 2**24 + 2**20
    ids, expected, *_ = drawn(LogUniform(size), 1000, "stratified", 400)
    tail = ids >= 2**24
    assert_mean((tail / expected).sum(1), 2**20)
    assert_mean((ids[tail] % 2).double(), 0.5)  # float32 has no odd numbers there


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
    assert 0 < largest.size < 10_000 and not list(head.buffers())


def test_tying_survives():
    def tied():
        model = torch.nn.Sequential(torch.nn.Embedding(9, 2), SampledSoftmax(2, 9))
        model[1].weight = model[0].weight
        return model.to(torch.float64)

    saved, loaded, file = tied(), tied(), io.BytesIO()
    torch.save(saved.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert loaded[1].weight is loaded[0].weight
    assert torch.equal(loaded[1].weight, saved[0].weight)
