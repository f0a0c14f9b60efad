"""Every kernel in float32 against torch's operators in float64, which test_losses.py checks."""

import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import strategies as st
from layers import device_type, for_all, sizes_from, skewed, threads, tiles_of
from reference import assert_mean, gradients
from torch import nn
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax, functional
from sampled_softmax._kernels import dispatch, plain
from sampled_softmax._kernels.compiled import library
from sampled_softmax.functional import Candidates
from sampled_softmax.optim import RowAdam, clip_grad_norm_

pytestmark = pytest.mark.usefixtures("kernel")

# Around the sizes of a vector, a register tile, a chunk of candidates and a block of rows
ROWS = sizes_from(1, 2, 7, 16, 17, 63, 65, 130, 257, 600, interpreted=19)
WIDTHS = st.sampled_from([1, 3, 8, 15, 17, 33, 64, 70, 129])
SLOTS = st.sampled_from([1, 2, 5, 7, 31, 95, 96, 97, 200, 500])
THREADS = st.sampled_from([1, 2, 3, 5])
LAYOUTS = st.sampled_from(["plain", "transposed", "spaced"])


def laid_out(tensor, layout):
    if layout == "transposed":
        return tensor.t().contiguous().t()
    return torch.stack([tensor, tensor * math.nan], 1)[:, 0] if layout == "spaced" else tensor


def operands(n, d, v, scale=1.0, layout="plain"):
    """Input, weight and bias. Logits have a spread of about ``scale``."""
    made = torch.randn(n, d) * scale / d**0.5, torch.randn(v, d), torch.randn(v) * scale / 2
    return [laid_out(each, layout).requires_grad_() for each in made]


def candidates_for(target, v, groups, m, ordered=False):
    counts, ids = torch.rand(v, dtype=torch.float64) + 0.01, skewed(v, groups, m)
    expected = counts[ids].where(torch.rand(groups, m) < 0.95, math.inf)
    order = torch.randperm(-(-len(target) // groups) * groups) if ordered else None
    return Candidates(ids, expected, counts[target.clamp(min=0)], order)


def assert_as_in_float64(loss, leaves, tolerance=2e-5, floor=1e-2):
    """Errors are relative to each result's largest entry, since sums cancel."""
    results = []
    for each in (leaves, [leaf.detach().double().requires_grad_() for leaf in leaves]):
        value = loss(*each)
        upstream = torch.linspace(0.5, 2, value.numel()).view(value.shape)
        results.append([value.detach(), *gradients((value * upstream).sum(), *each)])
    for ours, true in zip(*results, strict=True):
        size = float(true.nan_to_num().abs().max()) + floor
        assert_close(ours.double(), true, rtol=0, atol=tolerance * size, equal_nan=True)


@for_all(
    150,
    sizes=st.tuples(ROWS, WIDTHS, st.sampled_from([2, 9, 300, 5000]), st.integers(1, 5), SLOTS),
    targets=st.sampled_from([1, 1, 3]),
    estimator=st.sampled_from(["logq", "css", "importance", "logq with hits"]),
    reduction=st.sampled_from(["mean", "sum", "none"]),
    temperature=st.sampled_from([1.0, 0.3]),
    flags=st.tuples(*[st.booleans()] * 5),
    layout=LAYOUTS,
    count=THREADS,
)
def test_the_sampled_loss(sizes, targets, estimator, reduction, temperature, flags, layout, count):
    torch.manual_seed(sum(sizes))
    (n, d, v, groups, m), (sparse, biased, weighted, ordered, saved) = sizes, flags
    target = skewed(v, n, targets).where(torch.rand(n, targets) < 0.8, -100).squeeze(1)
    candidates = candidates_for(target, v, groups, m, ordered)
    estimator, hits, _ = estimator.partition(" with hits")
    options = {"estimator": estimator, "reduction": reduction, "temperature": temperature}
    options |= {"sparse": sparse, "remove_accidental_hits": False if hits else None}
    options["class_weight"] = torch.rand(v) + 0.1 if weighted else None

    def loss(input, weight, bias=None):
        return functional.sampled_cross_entropy(
            input, weight, target, candidates, bias=bias, **options
        )

    with threads(count), tiles_of(None if saved else n * m // 20 + 16):
        leaves = operands(n, d, v, layout=layout)[: 2 + biased]
        assert_as_in_float64(loss, leaves, floor=1 if reduction == "mean" else n**0.5)


@for_all(n=ROWS, d=WIDTHS, v=SLOTS, saved=st.booleans(), layout=LAYOUTS, count=THREADS)
def test_the_exact_loss_and_topk(n, d, v, saved, layout, count):
    torch.manual_seed(n + d + v)
    leaves, target, k = operands(n, d, v, 3, layout), skewed(v, n), min(v, 1 + n % 12)

    def loss(input, weight, bias):
        if input.dtype == torch.float64:
            return F.cross_entropy(F.linear(input, weight, bias) / 2, target)
        return functional.exact_cross_entropy(input, weight, target, bias=bias, temperature=2)

    with threads(count), tiles_of(None if saved else n * v // 20 + 16):
        assert_as_in_float64(loss, leaves, floor=1)
        values, ids = functional.topk(*leaves[:2], k, bias=leaves[2])
    log_probs = F.linear(*(each.detach().double() for each in leaves)).log_softmax(1)
    assert_close(values.double(), log_probs.topk(k).values, rtol=1e-5, atol=2e-5)
    assert_close(values.double(), log_probs.gather(1, ids), rtol=1e-5, atol=2e-5)
    assert (ids.sort().values.diff() > 0).all()


@pytest.mark.parametrize(
    "dtype, tolerance", [(torch.bfloat16, 4e-2), (torch.float16, 5e-3)], ids=str
)
@pytest.mark.parametrize("loss", ["sampled", "sparse", "unreduced", "exact", "exact, unreduced"])
@pytest.mark.parametrize(
    "scoring",
    [{}, {"normalize": True, "softcap": 3.0, "temperature": 0.3, "excluded": [99]}],
    ids=len,
)
def test_tables_in_half_precision(scoring, loss, dtype, tolerance):
    target = skewed(99, 37).index_fill(0, torch.tensor(3), -100)
    candidates = candidates_for(target, 99, 2, 50)
    options = scoring | {"reduction": "none" if "unreduced" in loss else "sum"}

    def call(input, weight, bias):
        if "exact" in loss:
            return functional.exact_cross_entropy(input, weight, target, bias=bias, **options)
        return functional.sampled_cross_entropy(
            input, weight, target, candidates, bias=bias, sparse=loss == "sparse", **options
        )

    leaves = [each.detach().to(dtype).requires_grad_() for each in operands(37, 20, 100)]
    assert_as_in_float64(call, leaves, tolerance)


@pytest.mark.parametrize("k", [None, 4])
def test_rows_that_lie_beyond_two_to_the_31(k):
    """Their offsets would wrap in int32. The memory between the rows is never touched."""
    memory = torch.empty((1 << 31) + (1 << 27), dtype=torch.float16)
    input, weight = (memory[at:].as_strided((17, 8), (1 << 27, 1)) for at in (0, 8))
    leaves = [each.normal_().detach().requires_grad_() for each in (input, weight)]
    every, results = Candidates(torch.arange(17), torch.ones(17)), []
    for pair in (leaves, [each.detach().contiguous().requires_grad_() for each in leaves]):
        torch.manual_seed(0)
        options = {"estimator": "css", "gradient_samples": k, "normalize": True}
        loss = functional.sampled_cross_entropy(*pair, torch.arange(17), every, **options)
        results.append([loss, *gradients(loss, *pair)])
    assert_close(*results)


@pytest.mark.long
@pytest.mark.parametrize("reduction", ["sum", "none"])
@pytest.mark.parametrize("n, d, m", [(3, 40, 20_000), (1100, 8, 9000), (900, 300, 250)], ids=str)
def test_sizes_that_are_cut_up(n, d, m, reduction):
    """Few rows share out their candidates; many go in waves; wide ones in several spans."""
    target = skewed(30_000, n)
    candidates = candidates_for(target, 30_000, 1, m)

    def loss(input, weight, bias):
        options = {"bias": bias, "reduction": reduction, "sparse": True}
        return functional.sampled_cross_entropy(input, weight, target, candidates, **options)

    with threads(3):
        assert_as_in_float64(loss, operands(n, d, 30_000))


@pytest.mark.parametrize("reduction", ["sum", "none"])
@pytest.mark.parametrize("trend", [0, 1, -1], ids=["level", "rising", "falling"])
@pytest.mark.parametrize("scale", [30, 1e4])
def test_extreme_logits(scale, trend, reduction):
    """Whole numbers, so that float32 has the same logits. Later chunks may dwarf earlier ones."""
    input, weight = (torch.randint(-3, 4, shape).float() for shape in [(40, 5), (400, 5)])
    bias = (scale * (torch.randn(400) + trend * torch.linspace(-5, 5, 400))).round()
    bias[7] = -math.inf
    target, ones = torch.randint(8, 400, (40,)), torch.ones(400)

    def loss(input, weight, bias):
        if input.dtype == torch.float64:
            return F.cross_entropy(F.linear(input, weight, bias), target, reduction=reduction)
        given, options = Candidates(torch.arange(400), ones), {"reduction": reduction}
        return functional.sampled_cross_entropy(
            input, weight, target, given, bias=bias, estimator="css", **options
        )

    leaves = [each.requires_grad_() for each in (input, weight, bias)]
    assert_as_in_float64(loss, leaves, tolerance=2e-5 + 1e-6 * scale)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_an_overflow_reaches_the_loss_and_the_gradients(training, value):
    """Or a gradient scaler would not skip the step."""
    head, input = SampledSoftmax(20, 300, 100).train(training), torch.randn(70, 20)
    input[33, 4] = value
    loss = head(input, skewed(300, 70))
    loss.backward()
    assert not loss.isfinite() and not head.weight.grad.isfinite().all()
    assert head.topk(input, 3).indices.max() < 300


@pytest.mark.parametrize(
    "amx",
    [True, pytest.param(False, marks=[pytest.mark.cpu, pytest.mark.long])],
    ids=["fastest", "without AMX"],
)
@pytest.mark.parametrize("reduction", ["mean", "none", "exact"])
@pytest.mark.parametrize(
    "n, d, m", [(64, 64, 64), (203, 71, 130), pytest.param(520, 129, 97, marks=pytest.mark.long)]
)
def test_bfloat16_autocast(n, d, m, reduction, amx, monkeypatch):
    if not amx:  # a processor with AMX has the vector instruction too
        fastest = library.bfloat16_arithmetic
        monkeypatch.setattr(library, "bfloat16_arithmetic", lambda: min(1, fastest()))
    target = skewed(m, n)
    candidates = candidates_for(target, m, 1, m)

    def loss(input, weight, bias):
        with torch.autocast(device_type(), torch.bfloat16):  # which leaves float64 alone
            if reduction == "exact":
                return functional.exact_cross_entropy(input, weight, target, bias=bias)
            return functional.sampled_cross_entropy(
                input, weight, target, candidates, bias=bias, reduction=reduction
            )

    with threads(2), tiles_of(None if n < 500 else 5000):
        assert_as_in_float64(loss, operands(n, d, m), tolerance=2e-2)


@for_all(
    sampling=st.sampled_from(["iid", "unique", "bernoulli", "stratified"]),
    sizes=st.tuples(ROWS, SLOTS, st.integers(1, 3), st.integers(1, 3)),
    count=THREADS,
)
def test_the_same_points_draw_the_same_classes(sampling, sizes, count):
    torch.manual_seed(sum(sizes))
    n, m, clusters, each = sizes
    v, groups = 2 * m + n, clusters * each
    q = (2 * torch.randn(clusters, v, dtype=torch.float64)).softmax(1)
    points = {"stratified": 1, "iid": m}.get(sampling, 30 * m)
    uniform, target = torch.rand(groups, points, dtype=torch.float64), skewed(v, n, 2)
    order = torch.randperm(-(-n // groups) * groups)
    with threads(count):
        drawn = [
            kernel.draw(kernel.tabulate(q, m, sampling), uniform, target, order)
            for kernel in (dispatch, plain)
        ]
    assert_close(*drawn)


@for_all(
    shape=st.tuples(SLOTS, WIDTHS) | st.sampled_from([(50,), (50, 3, 5), (100_000, 2)]),
    rows=st.sampled_from([0, 1, 40, 3000]),
    options=st.fixed_dictionaries(
        {
            "rowwise": st.booleans(),
            "weight_decay": st.sampled_from([0, 0.1]),
            "decoupled_weight_decay": st.booleans(),
            "betas": st.sampled_from([(0.9, 0.9), (0.0, 0.0)]),
        }
    ),
    count=THREADS,
)
def test_clipping_and_updating_rows(shape, rows, options, count):
    results = []
    for dtype in (torch.float32, torch.float64):
        torch.manual_seed(rows)
        table = nn.Parameter(torch.randn(shape).to(dtype))
        optimizer, norms = RowAdam([table], 0.1, eps=1e-3, **options), []
        with threads(count):
            for step in range(4):
                ids, values = skewed(len(table), 1, rows), torch.randn(rows, *shape[1:]).to(dtype)
                table.grad = torch.sparse_coo_tensor(ids, values, shape, check_invariants=True)
                if step % 2:
                    norms.append(clip_grad_norm_(table, 5.0))
                optimizer.step()
        results.append([table.detach(), norms, dict(optimizer.state[table])])
    assert_close(*results, check_dtype=False, rtol=1e-3, atol=1e-3)


@pytest.mark.cpu
@pytest.mark.long
@pytest.mark.parametrize("count", [1, 3])
def test_a_seeded_run_repeats_exactly(count):
    def train():
        torch.manual_seed(0)
        head = SampledSoftmax(40, 5000, 300, sparse=True)
        optimizer = RowAdam(head.parameters())
        for _ in range(5):
            optimizer.zero_grad()
            head(torch.randn(700, 40), skewed(5000, 700)).backward()
            clip_grad_norm_(head.parameters(), 0.1)
            optimizer.step()
        return head.weight

    with threads(count):
        assert torch.equal(train(), train())


@pytest.mark.long
@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.usefixtures("repeatable")
def test_a_gradient_that_is_held_on_to_is_not_overwritten(sparse):
    """The kernel uses its large buffers again, but only once nothing refers to them."""
    head, held = SampledSoftmax(64, 2000, 300, sparse=sparse), []
    for _ in range(4):
        head.zero_grad()
        input = torch.randn(400, 64, requires_grad=True)
        head(input, skewed(2000, 400)).backward()
        views = [input.grad[3:], (head.weight.grad._values() if sparse else head.weight.grad)[1:]]
        held.append((views, [each.clone() for each in views]))
    for views, copies in held:
        assert_close(views, copies, rtol=0, atol=0)


@pytest.mark.parametrize("negated", range(3), ids=["input", "weight", "bias"])
def test_a_tensor_whose_memory_holds_its_negative(negated):
    def results(input, weight, bias):
        given, every = (input, weight, target), Candidates(torch.arange(20), torch.ones(20))
        losses = [
            functional.exact_cross_entropy(*given, bias=bias),
            functional.sampled_cross_entropy(*given, every, bias=bias, estimator="css"),
        ]
        best = functional.topk(input, weight, 3, bias=bias).indices
        return [(each, gradients(each, input, weight, bias)) for each in losses], best

    leaves, target = [torch.randn(5, 4), torch.randn(20, 4), torch.randn(20)], torch.arange(5)
    leaves[negated] = torch._neg_view(leaves[negated])
    logits = F.linear(*(each.requires_grad_() for each in leaves))
    true = F.cross_entropy(logits, target)
    assert_close(results(*leaves), ([(true, gradients(true, *leaves))] * 2, logits.topk(3).indices))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_an_update_in_half_precision_is_right_on_average(dtype):
    """Adam's first step is the learning rate, here far less than the dtype's spacing."""
    table = nn.Parameter(torch.tensor([1.0, -3.0], dtype=dtype).repeat(200, 100))
    table.grad = torch.ones_like(table).to_sparse(1)
    RowAdam([table], 2e-4).step()
    assert len(table.unique()) == 4
    assert_mean(table.detach().double().view(-1, 2), torch.tensor([1.0, -3.0]).double() - 2e-4)


def test_deterministic_algorithms_take_no_atomic_add():
    head, batch = SampledSoftmax(4, 60, 8, sparse=True), (torch.randn(9, 4), skewed(60, 9))
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        assert "triton" not in str(vars(head(*batch).grad_fn.kernel).get("passes"))
    finally:
        torch.use_deterministic_algorithms(False)
