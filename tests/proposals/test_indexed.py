"""Row candidates: their counts, their loss, and the index's upkeep."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import strategies as st
from layers import drawing_again, for_all, make, run, skewed, threads, tiles_of
from reference import assert_mean, drawn, gradients, logits_of
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sampled_softmax import Indexed, SampledSoftmax
from sampled_softmax._sampling.sampler import Scheme, sampler_for
from sampled_softmax.diagnostics import gradient_error
from sampled_softmax.functional import Batch, Candidates


def taught(v, d, m, steps=30, cells=None, scale=2.0, **options):
    """A layer whose class vectors lie in 20 clumps, and whose index has seen them."""
    head = SampledSoftmax(d, v, m, proposal=Indexed(v, d, cells), **options)
    clumps = torch.randn(20, d)[torch.randint(20, (v,))]
    head.weight.data = (clumps + 0.2 * torch.randn(v, d)) * scale / d**0.5
    with torch.no_grad():
        for _ in range(steps):
            head(torch.randn(64, d), skewed(v, 64))
    return head


@pytest.mark.long
@pytest.mark.parametrize("cells", [7, 1100])
def test_expected_counts_are_those_of_the_draw_by_enumeration(cells, kernel):
    """The draw has two random numbers a row, so a Fibonacci lattice of them enumerates it."""
    v, r, points, stride = 900, 20, 317_811, 196_418
    head, hidden = taught(v, 5, 64, cells=cells), torch.randn(1, 5)
    head.weight.data.normal_()  # the index is now as stale as can be
    head.proposal.row_samples = r
    sampler = sampler_for(
        head.proposal, Batch(hidden, hidden, hidden), Scheme(64, "stratified", 1), None
    )
    expected = sampler.sums.expected
    grid = ((torch.tensor([[1], [stride]]) * torch.arange(points) % points).double() + 0.5) / points
    e, seen = expected[0], torch.zeros(v, dtype=torch.float64)
    for part in grid.tensor_split(32, 1):
        target = (torch.arange(part.shape[1]) % v)[:, None]
        batch = Batch(hidden.expand(len(target), -1), target, target >= 0)
        shared = Candidates(target[:99].t(), None)
        rows = sampler.snapshot.draw_rows(batch, shared, sampler.expected_counts, part, r)
        ids, counts, ratios = rows.ids, rows.expected_counts, rows.shared_ratios
        of_targets = e[target] / rows.target_ratios
        used = counts.isfinite()
        seen += torch.bincount(ids[used], minlength=v).double() / points
        assert (e == 1).any() and used.equal(e[ids] < 1) and (of_targets > 0).all()
        assert_close(counts[used], of_targets[ids[used], 0], rtol=1e-4, atol=0)

    assert_close(of_targets[:v, 0], e + seen, rtol=1e-4, atol=7.5e-5)
    assert_close(e[:99] / ratios[0], of_targets[:99, 0], rtol=1e-4, atol=0)


@pytest.mark.long
@pytest.mark.parametrize("sampling", ["stratified", "bernoulli", "iid"])
def test_the_complementary_sum_is_unbiased(sampling, kernel):
    head = taught(40, 3, 8, cells=5, estimator="css", sampling=sampling, reduction="none")
    head.groups, input, target = 5000, torch.randn(4, 3), torch.tensor([0, 1, 20, 39])
    found = head(input.repeat(5000, 1), target.repeat(5000)).detach().view(-1, 4).exp()
    assert_mean(found, F.cross_entropy(logits_of(head, input), target, reduction="none").exp())


@for_all(
    30,
    sizes=st.tuples(*map(st.sampled_from, ([1, 17, 130, 300], [3, 16, 70], [4, 40, 140]))),
    estimator=st.sampled_from(["logq", "css", "importance"]),
    reduction=st.sampled_from(["mean", "none"]),
    flags=st.tuples(*[st.booleans()] * 4),
    count=st.sampled_from([1, 3]),
)
def test_the_loss_is_the_formula_on_what_was_drawn(sizes, estimator, reduction, flags, count):
    torch.manual_seed(sum(sizes))
    (n, d, m), (sparse, normalize, capped, saved) = sizes, flags
    options = {"sparse": sparse, "normalize": normalize, "softcap": 2.0 if capped else None}
    head = taught(
        400,
        d,
        m,
        4,
        9,
        estimator=estimator,
        reduction=reduction,
        groups=2,
        temperature=0.5,
        **options,
    )
    input, target = torch.randn(n, d, requires_grad=True), skewed(400, n)
    target[1::5], leaves = -100, (input, head.weight, head.bias)
    with drawing_again(), torch.no_grad():
        sample = drawn(
            head.proposal, m, "stratified", 2, target, F.normalize(input) if normalize else input
        )
    with threads(count), tiles_of(None if saved else n * m // 20 + 16):
        loss = head(input, target)
        found = gradients(loss.sum(), *leaves)

    s, y, group = (
        logits_of(head, input),
        target.clamp(min=0)[:, None],
        torch.arange(n) // -(-n // 2),
    )
    shared = (
        s.gather(1, sample.shared.ids[group])
        - (sample.shared.expected_counts[group] / sample.rows.shared_ratios).log()
    )
    of_row, first = (
        s.gather(1, sample.rows.ids) - sample.rows.expected_counts.log(),
        s.gather(1, y),
    )
    if estimator != "importance":
        shared = shared.masked_fill(sample.shared.ids[group] == y, -math.inf)
    if estimator == "css":
        of_row = of_row.masked_fill(sample.rows.ids == y, -math.inf)
    if estimator == "logq":
        first = first - sample.shared.target_expected_counts.log()
    terms = torch.cat([shared, of_row, first][: 2 if estimator == "importance" else 3], 1)
    true = (terms.logsumexp(1) - first[:, 0]).where(target >= 0, 0)
    true = true.sum() / (target >= 0).sum() if reduction == "mean" else true
    assert_close(loss, true.float(), rtol=1e-4, atol=1e-4)
    for ours, exact in zip(found, gradients(true.sum(), *leaves), strict=True):
        assert_close(ours, exact, rtol=0, atol=1e-4 * (1 + float(exact.abs().max())))


def test_rows_that_go_in_waves():
    head = taught(12_000, 4, 9000, 1, 9, groups=1)
    input, target, results = torch.randn(1100, 4), skewed(12_000, 1100), []
    for reduction in ("sum", "none"):  # only the first is fused
        twin = copy.deepcopy(head)
        twin.reduction = reduction
        torch.manual_seed(1)
        results.append(gradients(twin(input, target).sum(), twin.weight, twin.bias))
    assert_close(*results, rtol=1e-3, atol=1e-4)


def enumerated_gradient(p, e, q):
    """The mean gradient of "logq" in the logits log p, for targets from p. Class c is in a
    Bernoulli sample with chance e_c, and is the one row candidate, if any, with chance q_c."""
    v, logits = len(p), p.log().requires_grad_()
    sets = ((torch.arange(2**v)[:, None] >> torch.arange(v)) & 1).double()
    chances, eye = (sets * e + (1 - sets) * (1 - e)).prod(1), torch.eye(v).double()
    rows, of_rows = (0 * eye[:1], p.sum()[None]) if q is None else (eye * (e < 1), q)
    u = logits.exp() / (e if q is None else e.where(e == 1, e + q))
    z = u[:, None, None] + ((1 - eye) * u @ sets.t())[..., None] + rows @ u  # (target, set, row)
    return torch.autograd.grad(p @ ((z / u[:, None, None]).log() @ of_rows @ chances), logits)[0]


def test_a_row_candidate_moves_logqs_optimum_as_enumeration_says():
    """A Bernoulli sample alone leaves the full softmax's optimum where it is. A row's draw is of a
    fixed size, and may repeat a class of that sample, so with it the optimum is only near."""
    v, count = 12, 100_000
    head = taught(v, 3, 4, cells=3, sampling="bernoulli")
    head.proposal.row_samples, hidden = 1, torch.randn(1, 3)
    p = head.log_prob(hidden)[0].detach().double().softmax(0)
    ids = torch.arange(v)[:, None]
    batch = Batch(hidden.expand(v, -1), ids, ids >= 0)
    sampler = sampler_for(head.proposal, batch, Scheme(4, "bernoulli", 1), None)
    e = sampler.sums.expected[0]
    q = sampler.draw(batch).shared.target_expected_counts[:, 0] - e
    q = q.where(e < 1, (1 - q.sum()) / (e == 1).sum())  # such draws are unused
    expected = enumerated_gradient(p, e, q)
    assert enumerated_gradient(p, e, None).abs().max() < 1e-12

    found = []
    for _ in range(16):
        twin = copy.deepcopy(head)
        twin.groups = count // 4
        twin(hidden.expand(count, -1), p.multinomial(count, True)).backward()
        found.append(twin.bias.grad.double())
    assert_mean(found := torch.stack(found), expected)
    assert (expected.abs() > 8 * found.std(0) / 4).any()  # so a gradient of 0 would fail


def learned_error(**options):
    logits = torch.randn(3, 24, generator=torch.Generator().manual_seed(0), device="cpu")
    p = (2 * logits).softmax(1).to(torch.get_default_device())
    head = SampledSoftmax(
        3, 24, 8, proposal=Indexed(24, 3, 6, 4), groups=384, bias=False, **options
    )
    optimizer, contexts = torch.optim.Adam(head.parameters()), torch.eye(3).repeat(1024, 1)
    for step in range(250):
        optimizer.param_groups[0]["lr"] = 0.15 * (1 - step / 250)
        optimizer.zero_grad()
        head(contexts, p.multinomial(1024, True).t().flatten()).backward()
        optimizer.step()
    return (head.log_prob(torch.eye(3)).exp() - p).abs().max()


def test_logq_learns_a_known_conditional_distribution():
    assert learned_error() < 0.04 and learned_error(sampling="iid") < 0.025  # as in test_estimators
    assert learned_error(sampling="iid", remove_accidental_hits=True) > 0.06


@pytest.mark.long
def test_row_candidates_cut_the_gradients_error(kernel):
    head = taught(3000, 16, 32, 45, scale=3.0, estimator="css")
    input = torch.randn(128, 16)
    target = head.log_prob(input).exp().multinomial(1)[:, 0]
    shared = SampledSoftmax.from_linear(head.to_linear(), 32, estimator="css")
    ours, theirs = (gradient_error(each, input, target, 128) for each in (head, shared))
    assert ours.hidden.mse.value < theirs.hidden.mse.value / 3
    assert ours.effective_sample_size.value > 1.5 * theirs.effective_sample_size.value


@pytest.mark.parametrize("table", ["equal", "zero", "huge", "few", "one hidden state"])
def test_degenerate_tables(table, kernel):
    v = 6 if table == "few" else 300
    head = SampledSoftmax(4, v, 4, proposal=Indexed(v, 4, 1200), estimator="css")
    weight = head.weight.data
    weight.copy_(
        {"equal": weight[:1].clone(), "zero": 0 * weight, "huge": 1e4 * weight}.get(table, weight)
    )
    for _ in range(10):
        input = torch.ones(16, 4) if table == "one hidden state" else torch.randn(16, 4)
        loss = head(input, torch.randint(v, (16,)))
        assert all(each.isfinite().all() for each in (loss, *gradients(loss, head.weight)))
    assert all(each.isfinite().all() for each in head.state_dict().values())


def test_a_step_with_overflows_or_no_rows_spoils_nothing(kernel):
    head = make("indexed")
    for input in (
        torch.full((5, 4), math.nan),
        torch.full((5, 4), math.inf),
        torch.zeros(0, 4),
    ) * 2:
        head(input, torch.ones(len(input)).long())
    assert all(each.isfinite().all() for step in run(head) for each in step)


def test_any_numbers_in_the_state_are_an_index():
    """An average of models, as Lightning's callback makes, mixes the cells of several."""
    head = taught(40, 3, 8, cells=5, estimator="css", reduction="none")
    for name in ("homes", "tickets", "masses"):
        getattr(head.proposal, name).copy_(9 * torch.randn(getattr(head.proposal, name).shape))
    head.groups, input, target = 5000, torch.randn(1, 3), torch.tensor([5])
    found = head(input.repeat(5000, 1), target.repeat(5000)).detach().exp()
    assert_mean(found, F.cross_entropy(logits_of(head, input), target).exp())


@pytest.mark.parametrize("stop", [3, 33, 38, 40, 47])
@pytest.mark.usefixtures("repeatable")
def test_resuming_is_exact_at_every_stage_of_a_sweep(stop):
    head = taught(20_000, 4, 16, stop, 600)
    twin = taught(20_000, 4, 16, 1, 600)
    twin.load_state_dict(head.state_dict())
    assert_close(run(twin, steps=45)[-1], run(head, steps=45)[-1], rtol=0, atol=0)


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not (
            func.is_view
            or "empty" in str(func)
            or "index_copy_" in str(func)
            or "scatter_add_" in str(func)
        ):
            tensors = [
                each for each in tree_leaves(result) if torch.is_tensor(each) and not each.is_sparse
            ]
            self.size = max([self.size, *(each.numel() for each in tensors)])
        return result


@pytest.mark.cpu
def test_no_step_of_a_sweep_works_on_all_classes(monkeypatch):
    head = taught(300_000, 2, 16, 1, 2, sparse=True)
    monkeypatch.setattr(head.proposal, "refresh", lambda: None)  # of the counts, not of the index
    head(torch.randn(8, 2), torch.arange(8))
    before = head.proposal.homes.clone()
    with Largest() as largest:
        for _ in range(50):
            head(torch.randn(8, 2), torch.arange(8))
    assert not head.proposal.homes.equal(before) and largest.size < 40_000


def test_what_it_cannot_do_is_refused_by_name():
    with pytest.raises(ValueError, match="more than Indexed's 8 row_samples"):
        SampledSoftmax(4, 60, 8, proposal=Indexed(60, 4, row_samples=8))
    with pytest.raises(ValueError, match="Indexed has in_features=5"):
        run(SampledSoftmax(4, 60, 8, proposal=Indexed(60, 5)))
    with pytest.raises(RuntimeError, match="DataParallel would throw away Indexed's"):
        Indexed(60, 4)._replicate_for_data_parallel()


@pytest.mark.long
@pytest.mark.cpu
def test_row_candidates_vectors_are_gathered_a_tile_at_a_time(kernel):
    rows, r, d = 2048, 32, 64
    head = SampledSoftmax(d, 500, 64, proposal=Indexed(500, d, row_samples=r))
    input, target = torch.randn(rows, d, requires_grad=True), torch.randint(500, (rows,))
    with Largest() as largest:
        head(input, target).backward()
    assert largest.size <= rows * r * d / 2
