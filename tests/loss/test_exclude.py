"""``exclude`` in the loss, against logits that are masked by hand."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import strategies as st
from layers import KINDS, drawing_again, for_all, make, sizes_from, skewed, threads, tiles_of
from reference import assert_mean, gradients, logits_of, row_losses
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax, Uniform, functional
from sampled_softmax.functional import Candidates


def lists_for(target, v, size):
    """With padding, repeats, and the target itself."""
    lists = skewed(v, len(target), size).where(torch.rand(len(target), size) < 0.8, -1)
    lists[::2, 0] = target[::2]
    return lists


def mask_of(lists, target, v):
    mask = torch.zeros(len(lists), v + 1, dtype=torch.bool).scatter_(
        1, lists.where(lists >= 0, v), True
    )
    return mask[:, :v].scatter(1, target.view(len(lists), -1).clamp(min=0), False)


@for_all(
    n=sizes_from(1, 7, 17, 130, 300, interpreted=9),
    v=st.sampled_from([9, 300, 5000]),
    m=st.sampled_from([5, 97, 500]),
    groups=st.integers(1, 3),
    estimator=st.sampled_from(["logq", "css", "importance"]),
    reduction=st.sampled_from(["sum", "none"]),
    is_cut_up=st.booleans(),
    count=st.sampled_from([1, 3]),
)
def test_a_sampled_loss_is_the_formula(n, v, m, groups, estimator, reduction, is_cut_up, count):
    torch.manual_seed(n + v + m)
    leaves = input, weight = [torch.randn(size, 5, requires_grad=True) for size in (n, v)]
    target, counts = skewed(v - 1, n), torch.rand(v, dtype=torch.float64) + 0.1
    ids, lists = F.pad(skewed(v, groups, m), (0, 1), value=v - 1), lists_for(target, v - 1, 40)
    given = Candidates(ids, counts[ids], counts[target], torch.randperm(-(-n // groups) * groups))
    options = {"estimator": estimator, "reduction": reduction, "exclude": lists}
    with threads(count), tiles_of(n * m // 10 + 16 if is_cut_up else None):
        loss = functional.sampled_cross_entropy(input, weight, target, given, **options).sum()
        grads = gradients(loss, *leaves)
    masked = torch.zeros(n, v).masked_fill(mask_of(lists, target, v), -math.inf)
    true = row_losses(input.double(), weight.double(), masked, target, given, estimator).sum()
    assert_close([loss, *grads], [true.float(), *gradients(true, *leaves)], rtol=1e-4, atol=2e-4)


@pytest.mark.parametrize(
    "mode", ["eval", "all", "sparse", pytest.param("thinned", marks=pytest.mark.long)]
)
@pytest.mark.parametrize(
    "options", [{}, {"softcap": 1.0, "normalize": True, "excluded": [299]}], ids=len
)
def test_with_every_class_it_is_the_masked_softmax(kernel, options, mode):
    k = 2000 if mode == "thinned" else None
    head = SampledSoftmax(5, 300, "all", gradient_samples=k, sparse=mode == "sparse", **options)
    input, target = torch.randn(2, 3, 5, requires_grad=True), skewed(299, 6)
    lists, leaves = lists_for(target, 300, 200), (input, head.weight, head.bias)
    target[1] = -100
    loss = head.train(mode != "eval")(input, target.view(2, 3), exclude=lists.view(2, 3, -1))
    logits = logits_of(head, input).view(6, -1).masked_fill(mask_of(lists, target, 300), -math.inf)
    true = F.cross_entropy(logits, target)
    assert_close(loss, true.float())
    assert_close(*(gradients(x, *leaves) for x in (loss, true)), rtol=0, atol=2e-3 if k else 1e-5)


@pytest.mark.parametrize("training", [True, False])
def test_label_smoothing_and_several_targets(training):
    head = SampledSoftmax(5, 60, "all", label_smoothing=0.3, excluded=[59], reduction="none")
    input, target = torch.randn(7, 5, requires_grad=True), torch.randperm(59)[:14].view(7, 2)
    lists, leaves = lists_for(target[:, 1], 60, 30), (input, head.weight, head.bias)
    loss = head.train(training)(input, target, exclude=lists)
    log_probs = (
        logits_of(head, input).masked_fill(mask_of(lists, target, 60), -math.inf).log_softmax(1)
    )
    left = log_probs.isfinite()
    true = -0.7 * log_probs.gather(1, target).mean(1) - 0.3 * log_probs.where(left, 0).sum(
        1
    ) / left.sum(1)
    assert_close(loss, true.float())
    assert_close(*(gradients(x.sum(), *leaves) for x in (loss, true)))


@pytest.mark.parametrize("estimator", ["logq", "css"])
@pytest.mark.parametrize("kind", KINDS)
def test_an_id_that_every_row_excludes_gets_no_gradient(kind, estimator):
    head, lists = make(kind, estimator=estimator), torch.arange(9, 50).expand(12, -1)
    for _ in range(5):
        head(torch.randn(12, 4), torch.randint(9, (12,)), exclude=lists).backward()
    grad = head.weight.grad.to_dense()
    assert not grad[9:50].any() and grad[50:].any()


def test_the_normaliser_is_still_right_on_average():
    head = make("indexed", estimator="css", reduction="none", groups=3000)
    input, target, lists = torch.randn(1, 4), torch.tensor([3]), torch.arange(0, 60, 3)[None]
    true = head.eval()(input, target, exclude=lists).detach()
    given = (each.expand(3000, *each.shape[1:]) for each in (input, target, lists))
    losses = head.train()(next(given), next(given), exclude=next(given))
    assert_mean(losses.detach().exp(), true.exp())


def test_a_tower_and_the_compiler():
    head, input, target = make(bias=False), torch.randn(9, 4), skewed(60, 9)
    lists, twin, proposal = (
        lists_for(target, 60, 30),
        copy.deepcopy(head),
        copy.deepcopy(head.proposal),
    )
    with drawing_again():
        true = head(input, target, exclude=lists)
    with drawing_again():
        assert_close(
            torch.compile(twin, backend="aot_eager", fullgraph=True)(input, target, exclude=lists),
            true,
        )
    given = input, head.weight.__getitem__, target, proposal
    assert_close(functional.tower_cross_entropy(*given, num_samples=8, exclude=lists), true)


def test_the_rows_of_a_sequence_may_share_a_list():
    input, weight, target = torch.randn(2, 3, 4), torch.randn(9, 4), torch.randint(5, (2, 3))
    lists = torch.tensor([[[5, 6]], [[8, -1]]])
    logits = input @ weight.T
    logits[0, :, 5:7] = logits[1, :, 8] = -math.inf
    found = functional.exact_cross_entropy(input, weight, target, exclude=lists)
    assert_close(found, F.cross_entropy(logits.transpose(1, 2), target))


@pytest.mark.cpu
def test_bad_lists():
    given = torch.randn(3, 4), torch.randn(9, 4), torch.arange(3)
    with pytest.raises(ValueError, match=r"exclude must have shape \(3, S\)"):
        functional.exact_cross_entropy(*given, exclude=torch.arange(3))
    with pytest.raises(IndexError, match="exclude must be in"):
        functional.sampled_cross_entropy(*given, Uniform(9), exclude=torch.full((3, 1), 9))
    for histories in (torch.tensor([[4, 5], [6, 7], [8, 8]]), [[4, 5], [6]]):
        with pytest.raises(ValueError, match="give exclude="):
            functional.rank(*given, excluded=histories)
    empty = torch.zeros(3, 0, dtype=torch.long)
    assert functional.exact_cross_entropy(*given, exclude=empty) == functional.exact_cross_entropy(
        *given
    )


@pytest.mark.cpu
def test_a_mask_of_zeros_and_ones_is_refused():
    head, input, target = SampledSoftmax(4, 30), torch.randn(2, 4), torch.tensor([3, 4])
    mask = torch.zeros(2, 30, dtype=torch.long).index_fill(1, torch.tensor([7]), 1)
    calls = [
        lambda: head(input, target, exclude=mask),
        lambda: head.topk(input, 3, exclude=mask),
        lambda: head.rank(input, target, exclude=mask),
        lambda: head.topk(input, 1, among=mask[0]),
        lambda: SampledSoftmax(4, 30, excluded=mask[0]),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="looks like a mask"):
            call()


@pytest.mark.parametrize("num_samples", [8, "all"])
@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_an_ignored_row_may_exclude_every_class(kernel, num_samples, smoothing):
    head = SampledSoftmax(4, 30, num_samples, label_smoothing=smoothing)
    input, lists = torch.randn(2, 4, requires_grad=True), torch.arange(30).repeat(2, 1)
    lists[0] = 7
    loss = head(input, torch.tensor([3, -100]), exclude=lists)
    of_input, of_weight = gradients(loss, input, head.weight)
    assert of_weight.isfinite().all() and of_input[0].any() and not of_input[1].any()
