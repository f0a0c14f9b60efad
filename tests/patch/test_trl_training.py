"""A few steps of each of TRL's trainers under ``patch(trainer)``, against the same without it."""

import functools

import pytest
import torch
import trl
import trl.kernels.chunked_divergence
from torch.testing import assert_close
from trl_trainers import logs_of, trainer_of

from sampled_softmax import kernel, patch

pytestmark = pytest.mark.filterwarnings("error:sampled_softmax.patch")


@pytest.fixture
def build(tmp_path, pytestconfig):
    """A trainer moves its model to the card, and wants the CPU as the default device."""
    on_card = pytestconfig.option.device == "cuda"
    if on_card and kernel("cuda") == "torch":
        pytest.skip("without Triton, TRL keeps its own function on a card")
    with torch.device("cpu"):
        yield functools.partial(trainer_of, tmp_path, use_cpu=not on_card)


KINDS = "SFT", "DPO", "KTO", "GRPO", "RLOO", "Distillation"
CASES = [
    *((kind, {"lora": lora}) for kind in KINDS for lora in (False, True)),
    ("SFT", {"loss_type": "dft", "architecture": "cohere"}),
    ("SFT", {"architecture": "mixtral"}),
    ("SFT", {"label_smoothing_factor": 0.1, "loss_type": "nll"}),
    ("DPO", {"architecture": "gemma2", "use_weighting": True, "loss_type": ["ipo", "sft"]}),
    ("GRPO", {"architecture": "gemma2", "entropy_coef": 0.5, "top_entropy_quantile": 0.5}),
    ("GRPO", {"cast_lm_head_to_fp32": True}),
    ("Distillation", {"architecture": "gemma2", "beta": 0.0}),
    ("Distillation", {"architecture": "cohere", "beta": 0.5}),
]


@pytest.mark.parametrize("kind, options", CASES, ids=str)
def test_with_every_class_all_steps_and_metrics_are_the_trainers_own(
    build, kind, options, monkeypatch
):
    true = logs_of(theirs := build(kind, **options))
    monkeypatch.setattr(trl.kernels.ChunkedLogProbFunction, "apply", None)  # it is not needed
    monkeypatch.setattr(trl.kernels.chunked_divergence.ChunkedDivergenceFunction, "apply", None)
    assert_close(logs_of(ours := patch(build(kind, **options), "all")), true, rtol=2e-3, atol=1e-4)
    assert_close(ours.model.state_dict(), theirs.model.state_dict(), rtol=0, atol=1e-4)
    assert len(true) == 3 and ("aux_loss" in true[0]) == ("mixtral" in options.values())


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_gradient_is_sampled(build, kind):
    options = {"max_steps": 1, "gradient_accumulation_steps": 1}
    (true,), (ours,) = logs_of(build(kind, **options)), logs_of(patch(build(kind, **options), 64))
    assert 1e-4 < abs(ours.pop("grad_norm") / true.pop("grad_norm") - 1) < 0.1
    for each in (ours, true):  # the model is still its reference, so rounding breaks the ties
        each.pop("rewards/accuracies", None)
    assert_close(ours, true, rtol=1e-3, atol=1e-5)
