"""A catalogue that grows or shrinks."""

import copy

import pytest
import torch
from layers import make, run
from torch import nn
from torch.testing import assert_close

from sampled_softmax import Indexed, LogUniform, Proposal, SampledSoftmax, Uniform, Unigram
from sampled_softmax.optim import RowAdam


@pytest.mark.parametrize("size", [90, 40])
def test_what_was_learned_stays(head, size):
    table = nn.Embedding(60, 4, sparse=head.sparse)
    head.weight, head.class_weight, head.excluded = table.weight, torch.rand(60), [20, 50]
    optimizer = RowAdam(head.parameters(), 0.01)

    def step(classes):
        optimizer.zero_grad()
        loss = head(table(classes), classes.flip(0))
        loss.backward()
        optimizer.step()
        return loss

    old_graphs = [step(torch.arange(12)) for _ in range(5)]
    before, state = copy.deepcopy((head, optimizer.state[head.weight]))
    head.resize(size, optimizer)

    assert table.weight is head.weight and head.weight.shape == head.weight.grad.shape == (size, 4)
    for name in ("weight", "bias", "class_weight", "proposal.counts"):
        now, then = (eval(f"x.{name}", {"x": each}) for each in (head, before))
        assert len(now) == size and now[:60].equal(then[:size])
    assert optimizer.state[head.weight]["exp_avg_sq"][:60].equal(state["exp_avg_sq"][:size])
    assert head.excluded.tolist() == [20, 50][: 1 + (size > 50)]
    assert step(torch.arange(size - 8, size)).isfinite() and old_graphs

    fresh = copy.deepcopy(before)
    fresh.resize(size)
    fresh.load_state_dict(head.state_dict())
    assert_close(run(fresh), run(head))


@pytest.mark.parametrize("excluded", [None, [0]])
def test_a_bias_of_minus_infinity_stays_out_of_the_mean(excluded):
    head = SampledSoftmax(4, 70_000, excluded=excluded)
    head.bias.data[0] = -torch.inf
    head.resize(70_001)
    assert_close(head.bias[-1], head.bias[1:-1].mean())
    assert_close(head.weight[-1], head.weight[bool(excluded) : -1].mean(0), atol=1e-7, rtol=0)


def test_a_forgotten_optimizer_is_told_of_resize(head):
    optimizer, input, target = RowAdam(head.parameters()), torch.randn(5, 4), torch.arange(5)
    head(input, target).backward()
    optimizer.step()
    head.resize(70)
    with pytest.raises(ValueError, match="give its resize the optimizer"):
        optimizer.step()


def test_new_classes_hardly_disturb_the_old():
    head, input = make(), torch.randn(50, 4) * 5
    before = head.log_prob(input)
    head.resize(66)
    assert (head.log_prob(input)[:, 60:].exp().sum(1) <= 6 / 66).all()
    assert_close(head.log_prob(input)[:, :60].log_softmax(1), before)


@pytest.mark.parametrize(
    "proposal",
    [None, Unigram(1e6 / torch.arange(1.0, 2001)), Uniform(2000), Indexed(2000, 4)],
    ids=str,
)
def test_new_classes_are_drawn_soon(proposal):
    head = SampledSoftmax(4, 2000, 64, proposal=copy.deepcopy(proposal), sparse=True)
    for _ in range(3):
        head(torch.randn(50_000, 4), torch.randint(100, (50_000,)))
    head.resize(2100)
    head(torch.randn(4096, 4), torch.zeros(4096).long()).backward()
    assert head.bias.grad.to_dense()[2000:].count_nonzero() > 80


@pytest.mark.parametrize("kind", [torch.optim.AdamW, torch.optim.Adagrad, torch.optim.Adafactor])
def test_torchs_optimizers(kind):
    head = make()
    optimizer = kind(head.parameters())
    for size in (60, 70):
        head.resize(size, optimizer)
        before = head.weight[-1].clone()
        head(torch.randn(3, 4), torch.full((3,), size - 1)).backward()
        optimizer.step()
        assert not head.weight[-1].equal(before)


def test_a_failure_changes_nothing():
    class Fixed(Proposal):
        def weights(self):
            return torch.ones(60)

    head = SampledSoftmax(4, 60, 8, proposal=Fixed(60))
    with pytest.raises(ValueError, match=r"Fixed.weights\(\) must have shape \(70,\)"):
        head.resize(70)
    with pytest.raises(ValueError, match="none of this layer's parameters"):
        head.resize(60, RowAdam(make().parameters()))
    assert head.num_classes == head.proposal.num_classes == len(head.weight) == 60 and run(head)


@pytest.mark.cpu
def test_a_proposal_without_state_follows():
    head = SampledSoftmax(4, 60, 8, proposal=LogUniform(60))
    run(head)
    head.resize(80)
    assert head.proposal.probs.equal(LogUniform(80).probs)


@pytest.mark.parametrize("power", [0.0, 0.5, 0.75, 1.0])
@pytest.mark.parametrize("unseen", [0, 900])
def test_a_new_class_is_drawn_as_often_as_the_average_one(power, unseen):
    proposal = Unigram(torch.cat([1e4 / torch.arange(1, 101), torch.zeros(unseen)]), power)
    before = proposal.probs
    proposal.resize(size := len(before) + 10)
    assert_close(proposal.probs, torch.cat([before, before.mean().expand(10)]) * len(before) / size)
