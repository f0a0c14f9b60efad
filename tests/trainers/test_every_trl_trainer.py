"""``patch(trainer)`` under each trainer of the installed TRL that can run without a server."""

import warnings

import pytest
import torch
import transformers
from torch.testing import assert_close
from trl_trainers import DATA, logs_of, trainer_of

from sampled_softmax import patch

STEPS = 8
CASES = [
    *((kind, {}) for kind in DATA),
    ("SFT", {"loss_type": "nll"}),
    ("SFT", {"loss_type": "dft", "architecture": "cohere", "lora": True}),
    ("DPO", {"architecture": "gemma2", "use_weighting": True, "loss_type": ["ipo"]}),
    ("GRPO", {"cast_lm_head_to_fp32": True}),
    ("GRPO", {"architecture": "gemma2", "top_entropy_quantile": 0.5}),
    ("Distillation", {"beta": 0.5}),
    ("GKD", {"beta": 0.0}),
]
# They write the Jensen-Shannon divergence out, and its mixture of two models needs all logits.
LEFT_AS_THEY_ARE = [("GKD", {}), ("GOLD", {})]


class SeededSteps(transformers.TrainerCallback):
    """So that both runs generate the same text, however many numbers a loss has drawn."""

    def on_step_begin(self, args, state, control, **_):
        torch.manual_seed(state.global_step)

    on_step_end = on_step_begin  # some trainers generate between the steps


def run(trainer):
    """The logs, the sum of the steps, and our warnings. The model hardly moves."""
    before = torch.nn.utils.parameters_to_vector(trainer.model.parameters())
    trainer.add_callback(SeededSteps)
    with warnings.catch_warnings(record=True, action="always") as said:
        logs = logs_of(trainer)
    change = torch.nn.utils.parameters_to_vector(trainer.model.parameters()) - before
    ours = [str(each.message) for each in said if "sampled_softmax" in str(each.message)]
    return [each | {"grad_norm": 0.0} for each in logs], change.detach(), ours


@pytest.mark.parametrize("kind, options", CASES, ids=str)
def test_losses_metrics_and_the_mean_gradient_are_the_trainers_own(kind, options, tmp_path):
    def build():
        steps = {"max_steps": STEPS, "gradient_accumulation_steps": 1, "max_grad_norm": 0}
        steps |= {"learning_rate": 1e-4, "lr_scheduler_type": "constant"}
        return trainer_of(tmp_path, kind, **steps, **options)

    true_logs, true_change, _ = run(build())
    logs, change, said = run(patch(build(), gradient_samples=2048))
    error = (change - true_change).square().sum() / true_change.square().sum()
    assert_close(logs, true_logs, rtol=2e-3, atol=2e-4)
    assert len(logs) == STEPS and error < 0.01
    if (kind, options) in LEFT_AS_THEY_ARE:
        assert ["needs all its logits" in each for each in said] == [True] and error < 1e-6
    else:  # SDFT's default needs only the top classes, so it has nothing to thin
        assert not said and (error > 1e-7 or (kind, options) == ("SDFT", {}))
