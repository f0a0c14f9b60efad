"""What a step would cost on a card. Nothing is timed: ``gpu_cost`` counts."""

import gpu_cost
import pytest

pytestmark = pytest.mark.cpu
# The most launches, waits and gigabytes
BUDGETS = {
    ("exact", "torch"): (770, 0, 70),
    ("exact", "triton"): (50, 0, 27),
    ("patch", "torch"): (1650, 2, 68),
    ("patch", "triton"): (128, 2, 19),
    ("patch-auto", "torch"): (190, 1, 5.2),
    ("patch-auto", "triton"): (50, 1, 2.6),
    ("divergence-1", "triton"): (245, 0, 66),
    ("catalogue-thinned", "torch"): (360, 2, 4.3),
    ("catalogue-thinned", "triton"): (59, 2, 2),
    ("small-sample", "torch"): (48, 0, 0.12),
    ("small-sample", "triton"): (20, 0, 0.09),
}


@pytest.mark.parametrize("case, backend", BUDGETS)
def test_launches_waits_and_bytes(case, backend):
    if backend == "triton":
        pytest.importorskip("triton")
    found, (launches, waits, gigabytes) = gpu_cost.count(case, backend), BUDGETS[case, backend]
    assert 0.8 * launches < len(found.log) <= launches and found.waits() == waits
    assert 0.8 * gigabytes < found.gigabytes() <= gigabytes


@pytest.mark.parametrize("size", gpu_cost.MODELS)
@pytest.mark.parametrize("backend", ["torch", "triton"])
def test_log_probs_holds_at_most_a_gigabyte(size, backend):
    if backend == "triton":
        pytest.importorskip("triton")
    assert 1e8 < gpu_cost.count(f"log-probs-{size}", backend).peak_bytes <= 1e9


@pytest.mark.parametrize("case", ["exact", "patch", "patch-auto"])
def test_odd_sizes_give_products_whose_rows_are_multiples_of_16_bytes(case):
    log = gpu_cost.count(case, "torch", (8187, 768, 50_257)).log
    large = [each.row_lengths for each in log if each.multiplications > 4e9]
    assert large and not any(length % 16 for lengths in large for length in lengths)
