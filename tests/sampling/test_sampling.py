"""Each sampler's frequencies against the expected counts that it states."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from own_proposal import Recent
from reference import assert_mean, drawn
from torch.testing import assert_close

from sampled_softmax import LearnedUnigram, LogUniform, SampledSoftmax, Uniform, Unigram

COUNTS = torch.tensor([3.0, 400, 1, 20, 7, 150, 2, 60, 5, 11, 30, 1])


def times_drawn(candidates, size):
    used = candidates.expected_counts.isfinite().double()
    return used.new_zeros(len(used), size).scatter_add_(1, candidates.ids, used)


@pytest.mark.parametrize("sampling", ["iid", "bernoulli", "stratified"])
def test_weighted_frequencies_average_one(sampling):
    ids, expected, *_ = drawn(Unigram(COUNTS, power=1), 5, sampling, 40_000)
    assert_mean(expected.new_zeros(len(ids), 12).scatter_add_(1, ids, 1 / expected), 1)


@pytest.mark.parametrize("sampling", ["bernoulli", "stratified"])
def test_chances_are_the_capped_proposal(sampling):
    candidates = drawn(Unigram(COUNTS, power=1), 5, sampling, 36_000, torch.arange(36_000) % 12)
    chances = (COUNTS.double() * 2 / 80).clamp(
        max=1
    )  # three classes are capped; the rest sum to 80
    assert_close(candidates.target_expected_counts[:12, 0], chances)
    counts = times_drawn(candidates, 12)
    assert counts.max() == 1
    assert_mean(counts, chances)
    if sampling == "stratified":
        assert (counts.sum(1) == 5).all()
    else:  # the classes are independent
        centred = counts - chances
        pairs = (centred[:, :, None] * centred[:, None, :]).flatten(1)
        assert_mean(pairs, torch.diag(chances * (1 - chances)).flatten())


def test_unique_is_sampling_without_replacement():
    q = torch.tensor([0.6, 0.25, 0.1, 0.05], dtype=torch.float64)
    candidates = drawn(Unigram(q, power=1), 2, "unique", 40_000)
    first_or_second = q + q * ((q / (1 - q)).sum() - q / (1 - q))
    assert_mean(times_drawn(candidates, 4), first_or_second)
    tries = torch.log1p(-candidates.expected_counts[:, 0]) / torch.log1p(-q[candidates.ids[:, 0]])
    assert_close(tries, tries.round(), atol=1e-3, rtol=0)
    assert_mean(tries, 1 + (q / (1 - q)).sum())


def test_unique_gives_up_on_a_peaked_proposal():
    with pytest.raises(ValueError, match="too peaked"):
        drawn(Unigram([1, 1e-15, 1e-15], power=1), 2, "unique", 1)


@given(st.lists(st.floats(1e-12, 1e12), min_size=2, max_size=30), st.integers(1, 29))
def test_capped_counts_sum_to_m(weights, m):
    size = len(weights)
    candidates = drawn(Unigram(weights, power=1), m, "stratified", 1, torch.arange(size))
    assert float(candidates.target_expected_counts.sum()) == pytest.approx(min(m, size))
    assert len(candidates.ids.unique()) == min(m, size)


@pytest.mark.cpu
def test_proposals_follow_their_formulas():
    assert_close(Uniform(4).probs, torch.full((4,), 0.25, dtype=torch.float64))
    edges = torch.arange(1.0, 7, dtype=torch.float64).log()
    assert_close(LogUniform(5).probs, edges.diff() / edges[-1])
    assert_close(Unigram([16, 1]).probs, torch.tensor([8 / 9, 1 / 9], dtype=torch.float64))


def test_learning_uses_only_earlier_training_steps():
    head = SampledSoftmax(2, 4, 1, proposal=LearnedUnigram(4, power=1), estimator="css")
    torch.nn.init.zeros_(head.bias)
    input, target = torch.zeros(4, 2), torch.tensor([3, 3, 3, 3])
    head.groups, head.reduction = 4, "none"
    assert set(head(input, target).exp().round().tolist()) <= {1.0, 5.0}  # e = 1/4: still uniform
    head.eval()(input, target)
    assert head.proposal.probs.tolist() == [1 / 8, 1 / 8, 1 / 8, 5 / 8]


@pytest.mark.cpu
def test_a_users_own_proposal_learns_and_is_saved():
    head, fresh = (SampledSoftmax(2, 3, 1, proposal=Recent(3)) for _ in range(2))
    assert fresh.proposal.probs.tolist() == [1 / 4.5, 1.5 / 4.5, 2 / 4.5]
    head(torch.zeros(1, 2), torch.tensor([2]))
    fresh.load_state_dict(head.state_dict())
    assert fresh.proposal.probs.tolist() == [1 / 13.5, 1.5 / 13.5, 11 / 13.5]


@pytest.mark.parametrize("bad", [[1.0, 0, 1], [1.0, torch.nan, 1], [1.0, torch.inf, 1], [1.0, 1]])
def test_bad_weights_are_refused(bad):
    proposal = Uniform(3)
    proposal.weights = lambda: torch.tensor(bad)
    with pytest.raises(ValueError, match=r"weights\(\) must"):
        proposal.refresh()


@pytest.mark.cpu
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


def test_the_tail_of_millions_of_classes():
    size = 2**24 + 2**20
    ids, expected, *_ = drawn(LogUniform(size), 1000, "stratified", 400)
    tail = ids >= 2**24
    assert_mean((tail / expected).sum(1), 2**20)
    assert_mean((ids[tail] % 2).double(), 0.5)  # float32 has no odd numbers there


def test_learned_counts_soon_outweigh_their_flat_start():
    head = SampledSoftmax(1, 100_000, 8)
    for _ in range(4):
        head(torch.zeros(2048, 1), torch.arange(2048))
    assert float(head.proposal.probs[2048:].sum()) == pytest.approx(0.2 * (1 - 2048 / 100_000))


@pytest.mark.parametrize(
    ("rows", "m", "groups"), [(1024, 32, 64), (750, 512, 3), (1024, 512, 4), (100, 2048, 1)]
)
def test_the_default_groups_draw_about_two_classes_for_each_row(rows, m, groups):
    size = 10_000_000  # so that hardly any class is drawn twice
    head = SampledSoftmax(1, size, m, proposal=Uniform(size), sparse=True)
    head(torch.ones(rows, 1), torch.zeros(rows, dtype=torch.long)).backward()
    assert round(head.weight.grad.coalesce().indices().numel() / m) == groups
