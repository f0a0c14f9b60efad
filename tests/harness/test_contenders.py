"""The benchmark's contenders do the work that they are timed on."""

import pytest
import torch

from sampled_softmax.harness.bench.contenders import SUITES
from sampled_softmax.harness.bench.work import Shape

pytestmark = pytest.mark.cpu

NAMES = [
    (suite, name)
    for suite in SUITES
    for name in SUITES[suite]
    if name not in ("tensorflow", "matmuls", "matmul", "zeroing", "full-compiled")
    and not SUITES[suite][name].needs
]


@pytest.mark.parametrize("suite, name", NAMES)
def test_a_contender_reaches_the_hidden_states(suite, name, monkeypatch):
    if name == "linear-cross-entropy" and not hasattr(torch.nn, "LinearCrossEntropyOptions"):
        pytest.skip("this torch has no linear_cross_entropy")
    hidden, contender = torch.randn(32, 8, requires_grad=True), SUITES[suite][name]
    for module in ("contenders", "work"):
        monkeypatch.setattr(f"sampled_softmax.harness.bench.{module}.hidden_for", lambda _: hidden)
    result = contender.build(Shape(32, 8, 300, 16), contender.settings[0])(torch.arange(32))
    assert (result if suite == "exact" else hidden.grad).abs().sum() > 0
