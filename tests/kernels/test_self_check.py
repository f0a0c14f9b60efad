"""Triton is a card's default once it has passed a check there. The interpreter is the card here."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import sampled_softmax
from sampled_softmax import functional
from sampled_softmax._kernels import dispatch, setting

triton = pytest.importorskip("triton")
tl = triton.language
pytestmark = pytest.mark.cpu
WEIGHTED_SUMS = "sampled_softmax._kernels.triton.passes.kept._weighted_sums"


@pytest.fixture
def card(monkeypatch):
    monkeypatch.delenv(setting.VARIABLE, raising=False)
    monkeypatch.setattr(dispatch, "_TRITONS_DEVICE", "cpu")
    for each in (setting.forced, dispatch._checked_triton):
        each.cache_clear()
    yield monkeypatch
    for each in (setting.forced, dispatch._checked_triton):
        each.cache_clear()


def warnings_of_two_steps():
    """Each step's values and gradient must be torch's."""
    input, weight = torch.ones(3, 4, requires_grad=True), torch.linspace(-2, 2, 80).view(20, 4)
    target = torch.tensor([19, 18, 0])
    true = -F.cross_entropy(input @ weight.T, target, reduction="none")
    with warnings.catch_warnings(record=True, action="always") as said:
        for _ in range(2):
            found = functional.log_probs(input, weight, target, gradient_samples=512).log_probs
    grads = (torch.autograd.grad(each.sum(), input) for each in (found, true))
    assert_close(found, true)
    assert_close(*grads, rtol=0, atol=0.01)
    return [str(each.message) for each in said]


def test_sound_kernels_are_taken_and_the_caller_notices_nothing(card):
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        assert sampled_softmax.kernel() == "triton"
    assert torch.get_rng_state().equal(state) and not warnings_of_two_steps()


def test_a_wrong_kernel_is_found_and_that_is_said_once(card):
    @triton.jit
    def zeros(
        out, vectors, row_stride, column_stride, slots, weights, n, m, k, count,
        WIDTH: tl.constexpr, BLOCK: tl.constexpr, POINTS: tl.constexpr,
    ):  # fmt: skip
        column = tl.arange(0, BLOCK)
        tl.store(out + tl.program_id(0) * WIDTH + column, 0.0, column < WIDTH)

    card.setattr(WEIGHTED_SUMS, zeros)
    (said,) = warnings_of_two_steps()
    assert "log-probabilities disagrees" in said and sampled_softmax.kernel() == "torch"


def test_so_is_a_kernel_that_does_not_compile(card):
    @triton.jit
    def refused(
        out, vectors, row_stride, column_stride, slots, weights, n, m, k, count,
        WIDTH: tl.constexpr, BLOCK: tl.constexpr, POINTS: tl.constexpr,
    ):  # fmt: skip
        tl.static_assert(WIDTH < 0, "made to fail")

    card.setattr(WEIGHTED_SUMS, refused)
    (said,) = warnings_of_two_steps()
    assert "made to fail" in said and sampled_softmax.kernel() == "torch"


@pytest.mark.parametrize("name", ["torch", "triton"])
def test_the_variable_forces_either_without_a_check(card, name):
    card.setenv(setting.VARIABLE, name)
    card.setattr(dispatch, "find_fault", None)
    assert not warnings_of_two_steps() and sampled_softmax.kernel() == name
