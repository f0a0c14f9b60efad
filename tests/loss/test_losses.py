"""The fast path against the slow reference, and against torch's exact loss."""

import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from layers import tiles_of
from reference import assert_mean, drawn, gradients, row_losses
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax, Unigram, functional
from sampled_softmax.functional import Candidates, exact_cross_entropy, sampled_cross_entropy

ESTIMATORS = ["importance", "css", "logq"]
SAMPLINGS = ["iid", "unique", "bernoulli", "stratified"]


def leaves(n, d, v, dtype=torch.float64):
    shapes = [(n, d), (v, d), (v,)]
    return [(torch.randn(shape, dtype=dtype) / d**0.25).requires_grad_() for shape in shapes]


def random_candidates(n, v, groups, m):
    counts = torch.rand(v, dtype=torch.float64) + 0.05
    target, ids = torch.randint(v, (n,)), torch.randint(v, (groups, m))
    return target, Candidates(ids, counts[ids], counts[target])


@given(
    sizes=st.tuples(*(st.integers(1, most) for most in (19, 5, 12, 5, 11))),
    estimator=st.sampled_from([*ESTIMATORS, "logq with hits"]),
    tile=st.sampled_from([4, 16, 1 << 20]),
    temperature=st.sampled_from([1.0, 0.05, 3.0]),
    sparse=st.booleans(),
    biased=st.booleans(),
)
def test_awkward_shapes_match_the_reference(sizes, estimator, tile, temperature, sparse, biased):
    torch.manual_seed(sum(sizes))
    n, d, v, groups, m = sizes
    input, weight, bias = leaves(n, d, v)
    inputs, bias = (input, weight, bias)[: 2 + biased], bias if biased else None
    target, candidates = random_candidates(n, v, groups, m)
    target[torch.rand(n) < 0.2] = -100
    estimator, keep, _ = estimator.partition(" with hits")
    upstream = torch.randn(n, dtype=torch.float64)
    with tiles_of(tile):
        ours = sampled_cross_entropy(
            input,
            weight,
            target,
            candidates,
            bias=bias,
            estimator=estimator,
            sparse=sparse,
            temperature=temperature,
            reduction="none",
            remove_accidental_hits=False if keep else None,
        )
        grads = gradients(ours @ upstream, *inputs)
    slow = row_losses(input, weight, bias, target, candidates, estimator, temperature, bool(keep))
    assert_close(ours, slow)
    assert_close(grads, gradients(slow @ upstream, *inputs))


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_layer_matches_the_reference_on_its_own_draw(estimator, sampling):
    proposal = Unigram(torch.arange(30.0) ** 2)
    options = {"estimator": estimator, "sampling": sampling, "groups": 3, "dtype": torch.float64}
    head = SampledSoftmax(4, 30, 12, proposal=proposal, **options)
    input, target = leaves(20, 4, 1)[0], torch.randint(30, (20,))
    torch.manual_seed(1)
    ours = head(input, target)
    torch.manual_seed(1)
    candidates = drawn(proposal, 12, sampling, 3, target)
    keep = (estimator, sampling) == ("logq", "iid")
    slow = row_losses(input, head.weight, head.bias, target, candidates, estimator, 1, keep).mean()
    assert_close(ours, slow)
    inputs = (input, head.weight, head.bias)
    assert_close(gradients(ours, *inputs), gradients(slow, *inputs))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_gradcheck(estimator):
    target, candidates = random_candidates(7, 9, 2, 5)
    options = {"estimator": estimator, "label_smoothing": 0.1, "temperature": 0.7}

    def loss(input, weight, bias):
        return sampled_cross_entropy(input, weight, target, candidates, bias=bias, **options)

    assert torch.autograd.gradcheck(loss, leaves(7, 3, 9), nondet_tol=1e-12)  # a card's atomics


@pytest.mark.parametrize(
    "n, d, groups, m", [(512, 128, 2, 300), (2100, 70, 1, 600), (130, 64, 1, 9000)]
)
@pytest.mark.parametrize("precision", ["float32", "bfloat16", "float16"])
def test_large_samples_in_every_precision(n, d, groups, m, precision):
    inputs = leaves(n, d, 500, torch.float32)
    target, candidates = random_candidates(n, 500, groups, m)
    with torch.autocast(target.device.type, getattr(torch, precision), "16" in precision):
        ours = sampled_cross_entropy(
            *inputs[:2], target, candidates, bias=inputs[2], reduction="sum"
        )
    logits = F.linear(*(each.double() for each in inputs)).view(groups, -1, 500)
    ids, y = candidates.ids[:, None].expand(-1, n // groups, -1), target.view(groups, -1, 1)
    others = logits.gather(2, ids) - candidates.expected_counts.log()[:, None]
    own = logits.gather(2, y) - candidates.target_expected_counts.log().view(y.shape)
    slow = (
        -torch.cat([own, others.masked_fill(ids == y, -math.inf)], 2).log_softmax(2)[..., 0].sum()
    )
    tolerance = {"bfloat16": 2e-2, "float16": 3e-3}.get(precision, 1e-5)
    assert ours.dtype == torch.float32 and abs(ours / slow - 1) < tolerance
    for mine, true in zip(gradients(ours, *inputs), gradients(slow, *inputs), strict=True):
        assert (mine - true).norm() < tolerance * true.norm()


@pytest.mark.parametrize("mode", ["eval", *ESTIMATORS])
@pytest.mark.parametrize("sampling", ["stratified", "bernoulli", "unique"])
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("weighted, smoothing", [(False, 0), (True, 0), (True, 0.2)])
def test_with_every_class_it_is_torchs_loss(mode, sampling, reduction, weighted, smoothing):
    weights = torch.rand(11, dtype=torch.float64) if weighted else None
    shared = {"reduction": reduction, "label_smoothing": smoothing}
    head = SampledSoftmax(
        3,
        11,
        11,
        estimator=mode.replace("eval", "logq"),
        sampling=sampling,
        temperature=0.5,
        class_weight=weights,
        sparse=weighted,
        dtype=torch.float64,
        **shared,
    ).train(mode != "eval")
    input = torch.randn(2, 5, 3, dtype=torch.float64, requires_grad=True)
    target = torch.randint(11, (2, 5)).index_fill(1, torch.tensor([1]), -100)
    ours = head(input, target)
    logits = F.linear(input, head.weight, head.bias).mT / 0.5
    theirs = F.cross_entropy(logits, target, weights, **shared)
    assert_close(ours, theirs)
    inputs = (input, head.weight, head.bias)
    assert_close(gradients(ours.sum(), *inputs), gradients(theirs.sum(), *inputs))


@pytest.mark.parametrize("training", [True, False])
def test_several_targets_share_a_row(training):
    head = SampledSoftmax(3, 6, reduction="none", label_smoothing=0.1).train(training)
    input, target = (
        torch.randn(4, 3),
        torch.tensor([[0, 1, 2], [3, 3, 4], [-100, 0, 5], [-100] * 3]),
    )
    shares = torch.tensor([[1, 1, 1, 0, 0, 0], [0, 0, 0, 2, 1, 0], [1.5, 0, 0, 0, 0, 1.5]]) / 3
    theirs = F.cross_entropy(head.logits(input[:3]), shares, reduction="none", label_smoothing=0.1)
    ours = head(input, target)
    assert_close(ours, F.pad(theirs, (0, 1)))
    assert_close(gradients(ours.sum(), head.weight), gradients(theirs.sum(), head.weight))


@pytest.mark.parametrize("sampling", ["iid", "bernoulli", "stratified"])
@pytest.mark.parametrize("estimator", ["importance", "css"])
def test_estimates_of_z_are_unbiased(estimator, sampling):
    draws, proposal = 20_000, Unigram(torch.arange(1.0, 41) ** 2, power=0.6)
    options = {"estimator": estimator, "sampling": sampling, "reduction": "none", "groups": draws}
    head = SampledSoftmax(1, 40, 16, proposal=proposal, dtype=torch.float64, **options)
    input = torch.ones(draws, 1, dtype=torch.float64)
    with torch.no_grad():
        logits = head.logits(input[0])
        estimates = (head(input, torch.full((draws,), 25)) + logits[25]).exp()
    assert estimates.std() / math.sqrt(draws) < 0.005 * estimates.mean()
    assert_mean(estimates, logits.exp().sum())


@pytest.mark.parametrize("sampling, smoothing", [("iid", 0), ("bernoulli", 0), ("bernoulli", 0.3)])
def test_logq_has_the_full_softmaxs_optimum(sampling, smoothing):
    """At the optimum of the (smoothed) exact loss, the sampled gradient's mean is 0."""
    p, draws = torch.tensor([0.5, 0.2, 0.1, 0.1, 0.06, 0.04], dtype=torch.float64), 60_000
    optimum = ((1 - smoothing) * p + smoothing / 6).log()
    input = optimum.repeat(draws, 1).requires_grad_()  # with weight = I, each row's own logits
    sampled_cross_entropy(
        input,
        torch.eye(6, dtype=torch.float64),
        p.multinomial(draws, True),
        Unigram([3, 1, 4, 1, 5, 2]),
        num_samples=2,
        sampling=sampling,
        groups=draws,
        label_smoothing=smoothing,
        reduction="sum",
    ).backward()
    assert_mean(input.grad, 0)


def test_smoothing_under_css_has_the_exact_gradient_on_average():
    """The target is confident and seldom drawn, which is where smoothing has work to do."""
    logits, draws = 0.1 * torch.randn(40, dtype=torch.float64), 20_000
    logits[0] = 7
    input, target = logits.repeat(draws, 1).requires_grad_(), torch.zeros(draws, dtype=torch.long)
    options = {"label_smoothing": 0.2, "reduction": "sum"}
    draw = {"num_samples": 10, "groups": draws, "estimator": "css", "sampling": "bernoulli"}
    weight = torch.eye(40, dtype=torch.float64)
    ours = sampled_cross_entropy(input, weight, target, Unigram([1] * 40), **draw, **options)
    exact = gradients(F.cross_entropy(input, target, **options), input)[0][0]
    assert_mean(gradients(ours, input)[0], exact)


def test_smoothing_puts_no_mass_on_an_unused_slot():
    input, weight, _ = leaves(3, 2, 6)
    target, options = torch.tensor([0, 1, 2]), {"estimator": "css", "label_smoothing": 0.5}
    two = Candidates(torch.tensor([1, 3]), torch.tensor([0.5, 0.25]))
    padded = Candidates(torch.tensor([1, 5, 3]), torch.tensor([0.5, math.inf, 0.25]))
    loss = sampled_cross_entropy(input, weight, target, padded, **options)
    assert_close(loss, sampled_cross_entropy(input, weight, target, two, **options))
    assert not gradients(loss, weight)[0][4:].any()


@pytest.mark.parametrize("tile", [4, 64, 1 << 20])
def test_exact_loss_and_topk_in_tiles(tile, monkeypatch):
    monkeypatch.setattr("sampled_softmax._kernels.tiled.tiles.tile_size", lambda _: tile)
    inputs, target = leaves(13, 3, 57), torch.randint(57, (13,))
    logits, options = F.linear(*inputs) / 0.3, {"bias": inputs[2], "temperature": 0.3}
    assert_close(functional.topk(*inputs[:2], 3, **options), tuple(logits.log_softmax(1).topk(3)))
    ours, theirs = (
        exact_cross_entropy(*inputs[:2], target, **options),
        F.cross_entropy(logits, target),
    )
    assert_close(ours, theirs)
    assert_close(gradients(ours, *inputs), gradients(theirs, *inputs))


def test_two_towers_equal_a_table():
    input, weight, _ = leaves(9, 3, 7)
    target, groups = random_candidates(9, 7, 1, 12)
    given = groups._replace(ids=groups.ids[0], expected_counts=groups.expected_counts[0])
    hashed = given._replace(ids=given.ids * 10**12 - 1)
    ours = functional.two_tower_cross_entropy(
        input, weight[target], target * 10**12 - 1, weight[given.ids], hashed, temperature=0.2
    )
    slow = row_losses(input, weight, None, target, given, "logq", 0.2).mean()
    assert_close(ours, slow)
    assert_close(gradients(ours, input, weight), gradients(slow, input, weight))


def test_in_batch_negatives_are_corrected_and_duplicates_masked():
    input, weight, _ = leaves(8, 3, 4)
    target, probs = (
        torch.tensor([0, 1, 1, 2, 3, 3, 3, 0]),
        torch.tensor([0.1, 0.2, 0.3, 0.4]).double(),
    )
    ours = functional.in_batch_cross_entropy(input, weight[target], target, probs[target])
    duplicate = (target[:, None] == target) & ~torch.eye(8, dtype=torch.bool)
    logits = (input @ weight[target].T - probs[target].log()).masked_fill(duplicate, -math.inf)
    slow = F.cross_entropy(logits, torch.arange(8))
    assert_close(ours, slow)
    assert_close(gradients(ours, input, weight), gradients(slow, input, weight))
