"""What a step would cost on a card. Nothing is timed: ``gpu_cost`` counts."""

import gpu_cost
import pytest

pytestmark = pytest.mark.cpu
# The most launches, waits and gigabytes
BUDGETS = {
    ("exact", "torch"): (150, 0, 50),
    ("exact", "triton"): (50, 0, 27),
    ("patch", "torch"): (600, 4, 96),
    ("patch", "triton"): (260, 4, 32),
    ("patch-auto", "torch"): (135, 1, 8.4),
    ("patch-auto", "triton"): (48, 1, 4.3),
    ("catalogue-thinned", "torch"): (210, 2, 4.7),
    ("catalogue-thinned", "triton"): (57, 2, 2.1),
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


@pytest.mark.parametrize("case", ["exact", "patch", "patch-auto"])
def test_odd_sizes_give_products_whose_rows_are_multiples_of_16_bytes(case):
    log = gpu_cost.count(case, "torch", (8187, 768, 50_257)).log
    large = [each.row_lengths for each in log if each.operations > 1e-5]
    assert large and not any(length % 16 for lengths in large for length in lengths)
