import pytest
import torch
from reference import assert_mean, drawn, gradients, row_losses
from torch.testing import assert_close

from sampled_softmax import Adaptive, SampledSoftmax
from sampled_softmax.diagnostics import gradient_error

TOPICS = 4 * torch.eye(4)


def rows(count):
    """Each row is near one of four topics, and each topic favours its own 25 classes."""
    topic = torch.arange(count)[torch.randperm(count)] % 4
    return TOPICS[topic] + 0.1 * torch.randn(count, 4), 25 * topic + torch.randint(25, (count,))


def frozen_head(proposal=None, **options):
    head = SampledSoftmax(4, 100, 16, proposal=proposal, estimator="css", bias=False, **options)
    head.requires_grad_(False).weight.copy_(
        torch.eye(4).repeat_interleave(25, 0) * (1 + torch.rand(100, 1))
    )
    for _ in range(64):
        head(*rows(64))
    return head


def test_it_learns_a_frozen_models_clusters_and_cuts_the_error():
    errors = []
    for proposal in (None, Adaptive(100, 4, clusters=4)):
        torch.manual_seed(0)
        errors.append(
            gradient_error(frozen_head(proposal, groups=4), *rows(64), draws=30).weight.mse
        )
    by_topic = proposal.probs.view(4, 4, 25).sum(2)
    assert sorted(by_topic.argmax(1).tolist()) == [0, 1, 2, 3] and by_topic.amax(1).min() > 0.85
    assert errors[1].value < errors[0].value / 4 and proposal.probs.min() > 0


@pytest.mark.parametrize("sampling", ["iid", "bernoulli", "stratified"])
def test_expected_counts_are_those_of_each_groups_q(sampling):
    proposal = frozen_head(Adaptive(100, 4, clusters=2)).proposal
    ids, expected, *_ = drawn(proposal, 40, sampling, 20_000, hidden=torch.randn(20_000, 4))
    for cluster in expected.new_zeros(20_000, 100).scatter_add_(1, ids, 1 / expected).chunk(2):
        assert_mean(cluster, 1)


@pytest.mark.parametrize("count", [1, 3, 21])
@pytest.mark.parametrize("sampling", ["unique", "stratified"])
def test_regrouped_rows_match_the_reference(count, sampling):
    head = frozen_head(Adaptive(100, 4, clusters=4), reduction="none", groups=8, sampling=sampling)
    head.requires_grad_().estimator, (input, target) = "logq", rows(count)
    upstream = torch.randn(count)
    torch.manual_seed(1)
    candidates = drawn(head.proposal, 16, sampling, 8, target, input.requires_grad_())
    for row, group in enumerate(candidates.order.argsort()[:count] // -(-count // 8)):
        hit = candidates.ids[group] == target[row]
        assert (
            candidates.expected_counts[group][hit] == candidates.target_expected_counts[row]
        ).all()
    torch.manual_seed(1)
    ours, slow = (
        head(input, target),
        row_losses(input, head.weight, None, target, candidates, "logq"),
    )
    assert_close(ours, slow)
    assert_close(*(gradients(loss @ upstream, input, head.weight) for loss in (ours, slow)))


@pytest.mark.parametrize("clusters", [1, 4])
def test_padding_overflow_and_empty_batches_teach_nothing(clusters):
    head = SampledSoftmax(4, 100, 16, proposal=Adaptive(100, 4, clusters))
    head(torch.randn(8, 4), torch.full((8,), -100))
    head(torch.full((8, 4), torch.inf), torch.zeros(8, dtype=torch.long))
    head(torch.randn(0, 4), torch.zeros(0, dtype=torch.long))
    assert not head.proposal.squares.any() and not head.proposal.centres.any()
    assert head(*rows(8)).isfinite()


def test_memory_is_bounded_and_options_are_checked():
    assert [Adaptive(size, 2).clusters for size in (1_000_000, 3_000_000, 9_000_000)] == [16, 4, 1]
    with pytest.raises(ValueError, match="power of two"):
        Adaptive(10, 2, clusters=3)
    with pytest.raises(ValueError, match="multiple of the proposal's 16"):
        SampledSoftmax(4, 100, 5, proposal=Adaptive(100, 4), groups=3)(*rows(8))
    with pytest.raises(ValueError, match="in_features=3"):
        SampledSoftmax(4, 100, 5, proposal=Adaptive(100, 3))(*rows(8))
