"""Class vectors that a tower computes, and the batch's targets as negatives."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from layers import KINDS, drawing_again, make
from reference import assert_mean, drawn, gradients
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from sampled_softmax import Indexed, LearnedUnigram, Uniform
from sampled_softmax.functional import (
    Candidates,
    in_batch_cross_entropy,
    topk,
    tower_cross_entropy,
    two_tower_cross_entropy,
)


@pytest.mark.parametrize("kind", KINDS)
def test_a_tower_that_is_a_table_gives_the_layers_loss(kind, kernel):
    options = {"normalize": True, "softcap": 3.0, "excluded": [0], "temperature": 0.2}
    head, calls = make(kind, bias=False, **options), []
    options["gradient_samples"] = head.gradient_samples
    proposal, head.weight.data[0] = copy.deepcopy(head.proposal), 0  # as an excluded id is taken

    def tower(ids):
        calls.append(ids)
        return head.weight[ids]

    for step in range(6):
        input, target = torch.randn(3, 4, 4, requires_grad=True), torch.randint(1, 60, (3, 4))
        target[0, 0] = -100
        with drawing_again():
            true = head(input, target)
        loss = tower_cross_entropy(input, tower, target, proposal, num_samples=8, **options)
        assert_close(loss, true)
        assert_close(gradients(loss, input, head.weight), gradients(true, input, head.weight))
        assert len(calls) == step + 1 and (calls[-1].diff() > 0).all()
    assert_close(proposal.state_dict(), head.proposal.state_dict())


@pytest.mark.parametrize(
    "proposal, most", [(Uniform(10**5), 20), (Indexed(10**5, 4), 3200)], ids=str
)
def test_the_tower_gets_only_what_is_needed(proposal, most):
    def tower(ids):
        assert len(ids) <= most
        return torch.ones(len(ids), 4)

    assert (
        tower_cross_entropy(torch.randn(4, 4), tower, torch.arange(4), proposal, num_samples=16) > 0
    )


def test_checkpointing_gives_the_tower_the_same_ids():
    table, input = torch.randn(9000, 4, requires_grad=True), torch.randn(6, 4, requires_grad=True)

    def loss(input, proposal):
        return tower_cross_entropy(
            input, lambda ids: table[ids].tanh(), torch.arange(6), proposal, num_samples=8
        )

    with drawing_again():
        true = gradients(loss(input, Indexed(9000, 4)), input, table)
    assert_close(
        gradients(checkpoint(loss, input, Indexed(9000, 4), use_reentrant=False), input, table),
        true,
    )


SHARES = (1 / torch.arange(1.0, 61)) / (1 / torch.arange(1.0, 61)).sum()


@pytest.mark.parametrize(
    "kind, sampling", [(k, "stratified") for k in KINDS[1:]] + [("indexed", "iid")]
)
def test_with_in_batch_negatives_the_complementary_sum_is_unbiased(kind, sampling):
    proposal, found = make(kind).proposal, []
    vectors = torch.arange(244.0).square().sin().view(61, 4)  # the same on any device
    table, input = vectors[:60], vectors[60:]
    options = {"estimator": "css", "sampling": sampling, "reduction": "none"}
    for _ in range(300):
        target = SHARES.multinomial(40, True)
        target[-8:] = -100
        losses = tower_cross_entropy(
            input.expand(40, -1),
            table.__getitem__,
            target,
            proposal,
            num_samples=8,
            in_batch_probs=SHARES,
            **options,
        )
        found.append((losses.exp() * (input @ table.T).softmax(1)[0, target % 60])[:32].mean())
    assert_mean(torch.stack(found), 1)
    assert torch.stack(found).std() < 0.4  # so that counting the padding, a fifth less, would show


@pytest.mark.parametrize("sampling", ["iid", "bernoulli"])
def test_with_in_batch_negatives_logq_learns_the_distribution(sampling):
    p, logits = torch.tensor([0.6, 0.25, 0.1, 0.05]), torch.zeros(4, 1, requires_grad=True)
    optimizer, options = torch.optim.SGD([logits]), {"num_samples": 2, "sampling": sampling}
    for step in range(300):
        optimizer.param_groups[0]["lr"] = 1 - step / 300
        optimizer.zero_grad()
        given = torch.ones(256, 1), logits.__getitem__, p.multinomial(256, True), Uniform(4)
        tower_cross_entropy(*given, in_batch_probs=p, **options).backward()
        optimizer.step()
    assert (logits.softmax(0)[:, 0] - p).abs().max() < 0.02


def test_one_correction_by_hand():
    """Both classes but the target's are expected 2·(1/4) + 2·p times."""
    p, target = torch.tensor([0.5, 0.25, 0.125, 0.125]), torch.tensor([0, 0, 1])
    calls = []

    def tower(ids):
        calls.append(ids)
        return torch.zeros(len(ids), 1)

    torch.manual_seed(3)
    offset = float(torch.rand(1, 1, dtype=torch.float64))
    torch.manual_seed(3)
    loss = tower_cross_entropy(
        torch.ones(3, 1),
        tower,
        target,
        Uniform(4),
        num_samples=2,
        in_batch_probs=p,
        reduction="none",
    )
    e, sample = 0.5 + 2 * p, [int(2 * offset), int(2 * offset) + 2]
    rest = 1 / e[1] + sum(1 / e[c] for c in sample if c != 0)
    assert_close(loss[0].exp(), 1 + rest / (2 / e[0]))


def test_padding_in_the_two_tower_losses():
    users, items = torch.randn(6, 3, requires_grad=True), torch.randn(6, 3, requires_grad=True)
    ids, probs = torch.tensor([4, -1, 7, 4, -1, 9]), torch.tensor([0.3, 0, 0.1, 0.3, 0, 0.2])
    real, options = ids >= 0, {"normalize": True, "softcap": 2.0, "temperature": 0.3}
    spoiled = [each.where(real[:, None], math.nan) for each in (users, items)]
    loss = in_batch_cross_entropy(*spoiled, ids, probs, ignore_index=-1, **options)
    s = (
        2 * torch.tanh(F.normalize(users[real]) @ F.normalize(items[real]).T / 0.6)
        - probs[real].log()
    )
    same = (ids[real] == ids[real, None]) & ~torch.eye(4, dtype=torch.bool)
    s = torch.where(torch.eye(4, dtype=torch.bool), s, s[:, [0, 1, 0, 3]]).masked_fill(
        same, -math.inf
    )
    true = F.cross_entropy(s, torch.arange(4))
    assert_close(loss, true)
    assert_close(gradients(loss, users, items), gradients(true, users, items))

    given = Candidates(torch.tensor([1, 2]), torch.ones(2), probs)
    short = given._replace(target_expected_counts=probs[real])
    assert_close(
        two_tower_cross_entropy(*spoiled, ids, items[:2], given, ignore_index=-1),
        two_tower_cross_entropy(users[real], items[real], ids[real], items[:2], short),
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"tower": lambda ids: torch.zeros(len(ids), 5)}, "the tower must give shape"),
        ({"in_batch_probs": torch.ones(3)}, r"must have shape \(60,\)"),
        pytest.param({"in_batch_probs": SHARES * 900}, "not counts or logs", marks=pytest.mark.cpu),
        ({"in_batch_probs": SHARES, "sampling": "unique"}, "does not work with sampling='unique'"),
    ],
)
def test_bad_arguments(options, message):
    given = {"tower": lambda ids: torch.zeros(len(ids), 4), "target": torch.arange(3)} | options
    with pytest.raises(ValueError, match=message):
        tower_cross_entropy(torch.zeros(3, 4), proposal=LearnedUnigram(60), num_samples=8, **given)


def test_a_table_and_a_tower_are_told_apart():
    input, target, table = torch.zeros(3, 4), torch.arange(3), torch.zeros(60, 4)
    with pytest.raises(TypeError, match="tower must be a function"):
        tower_cross_entropy(input, table, target, Uniform(60))
    with pytest.raises(TypeError, match="weight must be a tensor"):
        topk(input, table.__getitem__, 2)
    with pytest.raises(TypeError, match=r"an instance of Proposal, got <class .*Uniform"):
        tower_cross_entropy(input, table.__getitem__, target, Uniform)


@pytest.mark.parametrize("kind", ["dense", "adaptive", "indexed"])
def test_the_tower_is_never_asked_for_an_excluded_id(kind):
    features, mix, proposal = torch.randn(60, 3), torch.nn.Linear(3, 4), make(kind).proposal
    features[[0, 31]] = math.nan

    def tower(ids):
        assert not {0, 31} & {*ids.tolist()}
        return mix(features[ids])

    for _ in range(6):
        input, target = torch.randn(12, 4), torch.tensor([-100, *range(1, 12)])
        loss = tower_cross_entropy(input, tower, target, proposal, num_samples=8, excluded=[0, 31])
        assert gradients(loss, mix.weight)[0].isfinite().all()


def test_ids_may_be_hashes_that_fill_64_bits():
    hashes = torch.tensor([2**64 - 3, 5, 2**63 + 1, 2**62, 5, 2**63], dtype=torch.uint64)
    items = torch.randn(6, 4)[[0, 1, 2, 3, 1, 5]]
    users, probs = torch.randn(6, 4), torch.tensor([0.1, 0.3, 0.2, 0.05, 0.3, 0.15])
    logits = users @ items.T - probs.log()
    logits[1, 4] = logits[4, 1] = -math.inf
    true = F.cross_entropy(logits, torch.arange(6))
    assert_close(in_batch_cross_entropy(users, items, hashes, probs), true)


def test_bernoullis_padding_is_no_draw(kernel):
    """With logits of 0, each time that a class c is present adds 1 / e[c] to a row's sum."""
    p, target = torch.tensor([0.3, 0.1, 0.1, 0.2, 0.1, 0.2]), torch.tensor([0, 5, 3, 5, 4])
    e, q = 3 / 6 + 4 * p, Uniform(6)
    options = {"sampling": "bernoulli", "remove_accidental_hits": False, "reduction": "none"}
    for _ in range(60):
        with drawing_again():
            sample = drawn(q, 3, "bernoulli", 1, target)
        present = [*{*sample.ids[sample.expected_counts.isfinite()].tolist()}, *target.tolist()]
        loss = tower_cross_entropy(
            torch.ones(5, 1),
            lambda ids: torch.zeros(len(ids), 1),
            target,
            q,
            num_samples=3,
            in_batch_probs=p,
            **options,
        )
        times = torch.tensor([present.count(y) for y in target.tolist()])
        assert_close(loss.exp(), (1 / e[present]).sum() / (times / e[target]))
