"""``gradient_samples``: the loss stays, and the gradient is right on average."""

import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import strategies as st
from layers import ESTIMATORS, device_type, for_all, sizes_from, skewed, threads
from reference import assert_mean, gradients, logits_of
from torch.testing import assert_close

from sampled_softmax import Adaptive, Indexed, LearnedUnigram, SampledSoftmax, functional
from sampled_softmax._sampling.sampler import draw_thinning
from sampled_softmax.diagnostics import gradient_error
from sampled_softmax.functional import Candidates
from sampled_softmax.optim import RowAdam

pytestmark = pytest.mark.usefixtures("kernel")
V, D = 40, 5


def results(loss, *leaves):
    upstream = torch.linspace(0.5, 2, loss.numel()).view(loss.shape)
    return [loss.detach(), *gradients((loss * upstream).sum(), *leaves)]


def mean_over_offsets(monkeypatch, call, count=192):
    """``call(k)``'s results at evenly spaced offsets. A candidate's mean number of points is then
    right to within 1 / count, with no randomness left."""
    found = []
    for offset in (torch.arange(count, dtype=torch.float64) + 0.5) / count:

        def draw(batch, k, offset=offset):
            return draw_thinning(batch, k)._replace(offsets=offset.expand(len(batch.hidden), 1))

        with monkeypatch.context() as patch:
            patch.setattr("sampled_softmax._loss.objective.draw_thinning", draw)
            found.append(call(3))
    return [torch.stack(each) for each in zip(*found, strict=True)]


def assert_thinning_keeps_the_mean(monkeypatch, call):
    loss, *exact = call(None)
    losses, *thinned = mean_over_offsets(monkeypatch, call)
    assert_close(losses, loss.expand_as(losses))
    for draws, truth in zip(thinned, exact, strict=True):
        error, spread = (draws.mean(0) - truth).norm(), (draws[0] - truth).norm()
        assert error < 0.01 * truth.norm() and error < 0.03 * spread


CASES = [
    *({"estimator": each} for each in ESTIMATORS),
    *({"sampling": each} for each in ("iid", "unique", "bernoulli")),
    {"reduction": "sum", "sparse": True, "groups": 3},
    {"reduction": "none", "bias": False},
    {"normalize": True, "temperature": 0.3},
    {"softcap": 1.0},
    {"softcap": 1.0, "reduction": "none", "normalize": True},
    {"excluded": [V - 1, V - 2], "num_samples": V},
    {"class_weight": torch.linspace(0.1, 3, V)},
    {"label_smoothing": 0.2, "sparse": True},
    {"targets": 3},
    {"proposal": "adaptive"},
    {"proposal": "indexed"},
    {"proposal": "indexed", "estimator": "css", "softcap": 1.0, "reduction": "none"},
]


@pytest.mark.long
@pytest.mark.parametrize("options", CASES, ids=lambda case: ",".join(case))
def test_the_mean_over_all_offsets_is_the_unthinned_gradient(options, monkeypatch):
    options = {"num_samples": 16, **options}
    shape = (9, options.pop("targets")) if "targets" in options else (9,)
    proposals = {"adaptive": Adaptive(V, D, clusters=2), "indexed": Indexed(V, D, cells=6)}
    head = SampledSoftmax(D, V, proposal=proposals.get(options.pop("proposal", None)), **options)
    monkeypatch.setattr(head.proposal, "_learn", lambda *_: None)
    input = (3 * torch.randn(9, D)).requires_grad_()
    target = skewed(V - 2, *shape).where(torch.rand(shape) < 0.8, -100)

    def call(k):
        torch.manual_seed(1)
        head.gradient_samples = k
        return results(head(input, target), input, *head.parameters())

    assert_thinning_keeps_the_mean(monkeypatch, call)


@pytest.mark.long
@pytest.mark.parametrize("name", ["sampled", "tower", "tower with the batch", "two", "in batch"])
def test_the_functions_take_it(name, monkeypatch):
    input, table = (torch.randn(size, D, requires_grad=True) for size in (12, V))
    target, probs, ids = skewed(V, 12), torch.rand(V) / V + 0.01, torch.arange(0, V, 3)
    given = Candidates(ids, probs[ids], probs[target])

    def call(k):
        torch.manual_seed(1)
        options, q = {"gradient_samples": k}, LearnedUnigram(V)
        if name == "sampled":
            loss = functional.sampled_cross_entropy(input, table, target, given, **options)
        elif name == "two":
            operands = input, table[target], target, table[ids], given
            loss = functional.two_tower_cross_entropy(*operands, **options)
        elif name == "in batch":
            operands = input, table[target], target, probs[target]
            loss = functional.in_batch_cross_entropy(*operands, **options)
        else:
            options |= {"num_samples": 16, "in_batch_probs": probs if "batch" in name else None}
            loss = functional.tower_cross_entropy(input, table.__getitem__, target, q, **options)
        return results(loss, input, table)

    assert_thinning_keeps_the_mean(monkeypatch, call)


@pytest.mark.long
@pytest.mark.parametrize("reduction", ["sum", "none"])
def test_every_class_gives_the_true_loss_and_an_unbiased_gradient(reduction):
    """With the offsets that it draws itself. Rows are draws: all are the same."""
    head = SampledSoftmax(D, 300, 300, gradient_samples=8, reduction=reduction)
    input = (2 * torch.randn(D)).repeat(20_000, 1).requires_grad_()
    target = torch.full((20_000,), 7)
    loss = head(input, target).sum()
    of_input, of_bias = gradients(loss, input, head.bias)
    true = F.cross_entropy(logits_of(head, input[:1]), target[:1])
    true_input, true_bias = gradients(true, input, head.bias)
    assert_close(loss.double() / 20_000, true, rtol=1e-5, atol=0)
    assert_mean(of_input.double(), true_input[0])
    # A class gets one of two neighbouring numbers of points, so their variance is at most kp.
    error = (true_bias.abs() / 8 / 20_000).sqrt()
    assert ((of_bias / 20_000 - true_bias).abs() < 4.5 * error).all()


def by_hand(input, weight, bias, target, given, k, offsets, temperature, normalize, softcap):
    """Each row's loss, built to have the thinned gradient, and how near a point is to an edge."""
    if normalize:
        input, weight = F.normalize(input), F.normalize(weight)
    logits = (input @ weight.T + bias) / temperature
    logits = softcap * torch.tanh(logits / softcap) if softcap else logits
    group = torch.arange(len(input)) // math.ceil(len(input) / len(given.ids))
    ids = given.ids[group]
    drawn = logits.gather(1, ids) - given.expected_counts[group].log()
    masked = drawn.detach().masked_fill(ids == target[:, None], -math.inf)
    ends, points = masked.softmax(1).cumsum(1), (offsets + torch.arange(k)) / k
    kept = drawn.gather(1, torch.searchsorted(ends, points).clamp(max=ids.shape[1] - 1)).mean(1)
    log_sum = masked.logsumexp(1) + kept - kept.detach()
    losses = F.softplus(log_sum - logits.gather(1, target[:, None])[:, 0])
    return losses, (ends[:, None] - points[..., None]).abs().amin((1, 2))


@for_all(
    80,
    n=sizes_from(1, 7, 17, 65, 300, interpreted=9),
    d=st.sampled_from([2, 8, 17, 33, 70, 129]),
    m=st.sampled_from([2, 7, 95, 96, 97, 500]),
    k=st.sampled_from([1, 5, 32, 70]),
    groups=st.integers(1, 3),
    scoring=st.sampled_from([(1.0, False, None), (0.3, True, None), (0.5, False, 2.0)]),
    flags=st.tuples(*[st.booleans()] * 3),
    count=st.sampled_from([1, 2, 5]),
)
def test_the_points_are_evenly_spaced(n, d, m, k, groups, scoring, flags, count):
    assert_as_by_hand(n, d, m, k, groups, scoring, *flags, count)


@pytest.mark.parametrize(
    "n, d, m",
    [
        (2, 8, 20_000),
        *(
            pytest.param(*x, marks=pytest.mark.long)
            for x in [(3, 40, 9000), (150, 8, 9000), (40, 600, 6000)]
        ),
    ],
    ids=str,
)
@pytest.mark.parametrize("fused", [True, False])
def test_sizes_that_are_cut_up(n, d, m, fused):
    """Few rows share out their candidates; many go in blocks; wide ones are gathered for each."""
    assert_as_by_hand(n, d, m, 4, 1, (0.3, True, None), fused, True, False, 3)


def assert_as_by_hand(n, d, m, k, groups, scoring, fused, sparse, transposed, count):
    torch.manual_seed(n + d + m + k)
    v, offsets = 2 * m, torch.rand(n, 1, dtype=torch.float64)
    weight = torch.randn(d, v).t() if transposed else torch.randn(v, d)
    leaves = [
        each.requires_grad_() for each in (torch.randn(n, d) / d**0.5, weight, torch.randn(v))
    ]
    ids = torch.rand(groups, v).argsort()[:, :m].sort().values
    given = Candidates(ids, torch.rand(groups, m, dtype=torch.float64) + 0.01)
    target, doubles = skewed(v, n), [each.detach().double().requires_grad_() for each in leaves]
    losses, margins = by_hand(*doubles, target, given, k, offsets, *scoring)
    clear = margins > 3e-6  # or rounding could move a point to a neighbour
    assert n < 7 or clear.double().mean() > 0.5
    true = results(losses.where(clear, 0).sum(), *doubles)

    options = dict(zip(("temperature", "normalize", "softcap"), scoring, strict=True))
    options |= {"estimator": "css", "reduction": "sum" if fused else "none", "sparse": sparse}
    torch.manual_seed(n + d + m + k)
    with threads(count):
        operands = *leaves[:2], target.where(clear, -100), given
        loss = functional.sampled_cross_entropy(
            *operands, bias=leaves[2], gradient_samples=k, **options
        )
        ours = results(loss.sum(), *leaves)
    for found, truth in zip(ours, true, strict=True):
        assert_close(found.double(), truth, rtol=0, atol=3e-5 * (float(truth.abs().max()) + 1))


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_only_kept_classes_get_a_row_and_their_gradients_sum_to_zero(reduction, indexed):
    options = {"proposal": Indexed(5000, D) if indexed else None, "reduction": reduction}
    head = SampledSoftmax(D, 5000, 1000, gradient_samples=4, sparse=True, **options)
    head(torch.randn(3, D), torch.tensor([-100, 4321, -100])).sum().backward()
    bias, weight = head.bias.grad.coalesce(), head.weight.grad.coalesce()
    assert len(bias.values()) == 5 and bias.values().all() and 4321 in bias.indices()
    assert weight.indices().equal(bias.indices())
    assert abs(bias.values().sum()) < 1e-6 and weight.values().sum(0).abs().max() < 1e-6


@pytest.mark.parametrize("reduction", ["sum", "none"])
def test_rows_with_no_candidate_and_batches_with_no_row(reduction):
    weight = torch.randn(V, D, requires_grad=True)
    only_the_target = Candidates(torch.tensor([3]), torch.ones(1))
    for rows in (2, 0):
        input, target = torch.randn(rows, D, requires_grad=True), torch.full((rows,), 3)
        options = {"estimator": "css", "gradient_samples": 4, "reduction": reduction}
        loss = functional.sampled_cross_entropy(input, weight, target, only_the_target, **options)
        assert not any(each.any() for each in results(loss, input, weight))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_an_overflow_reaches_the_gradients(estimator, value):
    head = SampledSoftmax(20, 300, 100, estimator=estimator, gradient_samples=4)
    head.bias.data[1:] = value
    input = torch.randn(70, 20, requires_grad=True)
    head(input, torch.zeros(70, dtype=torch.long)).backward()
    assert not input.grad.isfinite().all() and not head.weight.grad.isfinite().all()


@pytest.mark.long
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("m", [128, 130])
def test_autocast(dtype, m):
    """So many points that the gradient is nearly the unthinned one."""
    head, target = SampledSoftmax(70, 2000, m, groups=1), skewed(2000, 100)
    head.proposal._learn = lambda *_: None
    input, found = torch.randn(100, 70, requires_grad=True), []
    for head.gradient_samples in (None, 4000):
        torch.manual_seed(1)
        with torch.autocast(device_type(), dtype, enabled=bool(head.gradient_samples)):
            found.append(results(head(input, target), input, head.weight))
    for ours, truth in zip(*found, strict=True):
        assert (ours - truth).norm() < 0.02 * truth.norm()


@pytest.mark.cpu
@pytest.mark.long
@pytest.mark.parametrize("count", [1, 3])
def test_a_seeded_run_repeats_exactly(count):
    def train():
        torch.manual_seed(0)
        head = SampledSoftmax(40, 5000, 700, gradient_samples=8, sparse=True)
        optimizer = RowAdam(head.parameters())
        for _ in range(4):
            optimizer.zero_grad()
            head(torch.randn(700, 40), skewed(5000, 700)).backward()
            optimizer.step()
        return head.weight

    with threads(count):
        assert torch.equal(train(), train())


def test_a_frozen_table_and_evaluation():
    head = SampledSoftmax(D, V, V, gradient_samples=2).requires_grad_(False)
    input, target = torch.randn(6, D, requires_grad=True), skewed(V, 6)
    true = results(F.cross_entropy(logits_of(head, input), target).float(), input)
    thinned = results(head(input, target), input)
    assert_close(thinned[0], true[0])
    assert not torch.allclose(thinned[1], true[1])
    assert_close(results(head.eval()(input, target), input), true)


@pytest.mark.long
def test_gradient_error_counts_its_variance():
    head, batch = SampledSoftmax(D, 200, 200), (torch.randn(30, D), skewed(200, 30))
    errors = []
    for head.gradient_samples in (None, 32, 4):
        errors.append(gradient_error(head, *batch, draws=40).weight)
    assert errors[0].mse.value < 1e-10 < errors[1].mse.value < errors[2].mse.value / 4
    assert abs(errors[2].squared_bias.value) < 4 * errors[2].squared_bias.standard_error


@pytest.mark.parametrize("k", [0, -1, 2.5, True, "32"])
def test_a_bad_number_is_refused_by_name(k):
    with pytest.raises(ValueError, match="gradient_samples"):
        SampledSoftmax(D, V, gradient_samples=k)
    vectors, ids = torch.zeros(3, 2), torch.arange(3)
    with pytest.raises(ValueError, match="gradient_samples"):
        functional.in_batch_cross_entropy(vectors, vectors, ids, ids + 0.1, gradient_samples=k)


@pytest.mark.long
@pytest.mark.parametrize("sparse", [False, True])
def test_a_dominant_classs_gradient_does_not_drift(sparse):
    """It gets 2.6 million small, equal terms, which float32 cannot add up one by one."""
    head = SampledSoftmax(2, 64, 64, gradient_samples=128, sparse=sparse)
    head.bias.data.zero_()[5] = 8.3
    head(torch.zeros(20_480, 2), torch.zeros(20_480, dtype=torch.long)).backward()
    true = head.bias.detach().double().softmax(0)[5]
    # A row's share is one of two neighbouring multiples of 1/k.
    assert abs(head.bias.grad.to_dense()[5] - true) < 4.5 * 0.5 / 128 / 20_480**0.5
