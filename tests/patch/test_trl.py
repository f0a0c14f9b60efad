"""What ``patch(trainer)`` changes in the real trainers, and what it leaves alone."""

import copy
import functools
import gc
import inspect
import math
import weakref

import datasets
import pytest
import torch
import transformers
import trl
import trl.kernels.chunked_divergence
from tiny_models import V, as_examples, counting, tiny_gpt2
from torch.testing import assert_close
from trl_trainers import DATA, logs_of, tokenizer, trainer_of

from sampled_softmax import patch, unpatch
from sampled_softmax.diagnostics import compare

pytestmark = [pytest.mark.cpu, pytest.mark.filterwarnings("error:sampled_softmax.patch")]


@pytest.fixture
def build(tmp_path):
    return functools.partial(trainer_of, tmp_path)


def test_under_accelerates_autocast_it_can_be_undone_and_done_again(build):
    def norm():
        trainer.model.zero_grad()
        trainer.compute_loss(trainer.model.train(), batch).backward()
        return float(torch.nn.utils.get_total_norm(x.grad for x in trainer.model.parameters()))

    for is_patched_first in (True, False):
        trainer = build("DPO", bf16=True, max_steps=1)
        (patch(trainer) if is_patched_first else trainer).train()
        batch = next(iter(trainer.get_train_dataloader()))
        unpatch(trainer)
        true = norm()
        assert patch(trainer, gradient_samples=1) and norm() > 1.05 * true
        assert patch(trainer, "all") and 0 < abs(norm() / true - 1) < 0.03
        assert unpatch(trainer) and norm() == true


def test_only_the_trainers_own_models_change_and_unpatch_restores_them(build):
    def state(trainer):
        modules = [*trainer.model.modules(), *trainer.ref_model.modules()]
        own = [dict(vars(each), hooks=dict(each._forward_hooks)) for each in modules]
        return own, dict(vars(trainer)), dict(vars(trl.trainer.utils))

    trainer, other = build("DPO"), build("DPO")
    before, of_other = state(trainer), state(other)
    assert patch(patch(trainer, 64), 32) is trainer and state(trainer) != before
    assert state(other) == of_other
    assert unpatch(trainer) is trainer and state(trainer) == before


def test_unpatching_a_copy_leaves_the_original_patched(build, monkeypatch):
    trainer = patch(build("SFT", max_steps=1))
    assert "patched" not in repr(unpatch(copy.deepcopy(trainer.model)))
    monkeypatch.setattr(trl.kernels.ChunkedLogProbFunction, "apply", None)
    assert trainer.train().training_loss > 0


@pytest.mark.parametrize("kind, true", [("DPO", math.log(2)), ("KTO", 0.5)])
def test_a_reference_made_earlier_is_rounded_as_the_model_is(build, kind, true):
    def first_loss(trainer):
        batch = next(iter(trainer.get_train_dataloader()))
        with trainer.accelerator.autocast():
            return float(trainer.compute_loss(trainer.model.train(), batch).detach())

    trainer = build(kind, bf16=True, precompute_ref_log_probs=True, beta=10.0)
    theirs = first_loss(trainer)  # the model's body rounds a little differently in each batch
    assert abs(first_loss(patch(trainer)) - true) < abs(theirs - true) + 1e-3
    assert first_loss(unpatch(trainer)) == theirs


def test_a_trainers_own_sum_of_cross_entropies_is_exact(tmp_path):
    class Summing(trl.SFTTrainer):
        def compute_loss(self, model, inputs, **_):
            logits, target = model(inputs["input_ids"]).logits[:, :-1], inputs["input_ids"][:, 1:]
            return torch.nn.functional.cross_entropy(logits.mT, target, reduction="sum")

    options = {"use_cpu": True, "bf16": False, "report_to": [], "gradient_checkpointing": False}
    trainer = Summing(
        tiny_gpt2(vocab_size=20_000).train(),
        trl.SFTConfig(tmp_path, **options),
        train_dataset=datasets.Dataset.from_dict(DATA["SFT"]),
        processing_class=tokenizer(),
    )
    true = trainer.compute_loss(trainer.model, counting())
    assert_close(patch(trainer).compute_loss(trainer.model, counting()), true)


def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    def trained(checkpoint):
        options = {"max_steps": 4, "save_steps": 2, "per_device_train_batch_size": 2}
        options |= {"use_cpu": True, "report_to": [], "learning_rate": 0.01}
        trainer = transformers.Trainer(
            patch(tiny_gpt2(vocab_size=20_000, resid_pdrop=0.1)),
            transformers.TrainingArguments(tmp_path, **options),
            train_dataset=as_examples(counting()),
        )
        trainer.train(checkpoint)
        assert "gradient_samples=256" in repr(trainer.model)
        return trainer.model.state_dict()

    assert_close(trained(None), trained(str(tmp_path / "checkpoint-2")), rtol=0, atol=0)


def test_a_patched_model_names_the_call_that_works(build):
    trainer = build("SFT", max_steps=5)
    patch(trainer.model, 64)
    with pytest.warns(UserWarning, match=r"never called.*patch\(trainer\)"):
        trainer.train()
    patch(trainer.model, 64)
    patch(trainer, 64).train()


def test_a_function_that_we_do_not_know_is_left_to_trl(build, monkeypatch):
    function = trl.kernels.ChunkedLogProbFunction
    signature = inspect.signature(function.forward)
    new = inspect.Parameter("new", inspect.Parameter.KEYWORD_ONLY, default=None)
    later = signature.replace(parameters=[*signature.parameters.values(), new])
    monkeypatch.setattr(function.forward, "__signature__", later, raising=False)
    with pytest.warns(UserWarning, match="version of TRL"):
        assert logs_of(patch(build("SFT"), 64)) == logs_of(build("SFT"))


def test_a_truncated_support_is_left_to_trl(build):
    def compute_loss(model, tokens):
        return model(tokens, labels=tokens, support_ids=tokens[..., None], fused_lm_head=True)

    trainer = build("GRPO")
    trainer.compute_loss = compute_loss
    with pytest.warns(UserWarning, match="support_ids"):
        found = patch(trainer, 64).compute_loss(trainer.model, torch.tensor([[3, 4, 5]]))
    assert not found.log_probs.any()


@pytest.mark.parametrize("given", ["model", "model_init"])
def test_transformers_own_trainer(given, tmp_path):
    options = {"max_steps": 1, "use_cpu": True, "report_to": [], "save_strategy": "no"}
    trainer = transformers.Trainer(
        **{given: tiny_gpt2() if given == "model" else lambda: tiny_gpt2()},
        args=transformers.TrainingArguments(tmp_path, learning_rate=0, **options),
        train_dataset=as_examples(counting()),
    )
    true, names = trainer.train().training_loss, set(vars(trainer))
    assert 0 < abs(patch(trainer, 64).train().training_loss - true) < 0.1
    assert unpatch(trainer).train().training_loss == true and set(vars(trainer)) == names


def test_a_patched_model_is_freed_without_the_collector():
    model = patch(tiny_gpt2(), 64)
    model(**counting()).loss.backward()
    references = [weakref.ref(each) for each in (model, model.lm_head, model.lm_head.weight)]
    gc.disable()
    try:
        del model
        assert not any(each() is not None for each in references)
    finally:
        gc.enable()


@pytest.mark.parametrize("is_patched", [True, False])
@pytest.mark.parametrize("kind", ["DPO", "GRPO", "Distillation"])
def test_compare_takes_a_trainer_and_leaves_it_as_it_was(build, kind, is_patched):
    def built():
        return patch(build(kind)) if is_patched else build(kind)

    true = logs_of(built())
    report = compare(trainer := built(), num_samples=[V], draws=3)
    assert report.rows[0].gradient_error.value < 1e-9 < report.rows[1].gradient_error.value < 0.5
    assert all(each.startswith("exact") and each.endswith("for TRL") for each in report.calls)
    assert logs_of(trainer) == true
