"""``patch(trainer)`` under the real trainers, against the same without it."""

import copy
import gc
import math
import weakref

import datasets
import peft
import pytest
import tokenizers
import torch
import transformers
import trl
from tiny_models import V, as_examples, counting, tiny_gpt2
from torch.testing import assert_close

from sampled_softmax import patch, unpatch
from sampled_softmax.diagnostics import compare

pytestmark = [pytest.mark.cpu, pytest.mark.filterwarnings("error:sampled_softmax.patch")]
SIZES = {"vocab_size": V, "hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
SIZES |= {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 8}
SIZES |= {"initializer_range": 0.3, "pad_token_id": 0, "eos_token_id": 0, "bos_token_id": 0}
ARCHITECTURES = {
    "llama": {},
    "gemma2": {"final_logit_softcapping": 2.0},
    "cohere": {"logit_scale": 0.5},
    "mixtral": {"num_local_experts": 4, "router_aux_loss_coef": 0.5},
}
PROMPTS = [f"{start} {start + 1}" for start in range(10, 26)]
UP, DOWN = ([f" {x + step} {x + 2 * step}" for x in range(11, 27)] for step in (1, -1))
DATA = {
    "SFT": {"prompt": PROMPTS, "completion": UP},
    "DPO": {"prompt": PROMPTS, "chosen": UP, "rejected": [f"{each} 7" for each in DOWN]},
    "KTO": {"prompt": PROMPTS * 2, "completion": UP + DOWN, "label": [True] * 16 + [False] * 16},
    "GRPO": {"prompt": PROMPTS},
    "RLOO": {"prompt": PROMPTS},
}


def tokenizer():
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(x): x for x in range(V)}, "0"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, eos_token="0", pad_token="0"
    )


def even(completion_ids, **_):
    return [sum(each % 2 == 0 for each in ids) / len(ids) for ids in completion_ids]


@pytest.fixture
def build(tmp_path):
    def build(kind, architecture="llama", lora=False, **options):
        torch.manual_seed(0)
        config = transformers.AutoConfig.for_model(
            architecture, **SIZES, **ARCHITECTURES[architecture]
        )
        if not (folder := tmp_path / architecture).exists():  # reference models are loaded from it
            transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
        usual = {
            "max_steps": 3,
            "per_device_train_batch_size": 4,
            "logging_steps": 1,
            "bf16": False,
        }
        usual |= {"use_cpu": True, "report_to": [], "save_strategy": "no", "disable_tqdm": True}
        usual |= {"optim": "sgd", "learning_rate": 0.05, "gradient_accumulation_steps": 2}
        given = {"train_dataset": datasets.Dataset.from_dict(DATA[kind])}
        if kind in ("GRPO", "RLOO"):
            usual |= {
                "num_generations": 4,
                "max_completion_length": 4,
                "beta": 0.1,
                "temperature": 0.7,
            }
            given["reward_funcs"] = even
        if lora:
            adapter = {"target_modules": ["q_proj", "v_proj"], "task_type": "CAUSAL_LM"}
            given["peft_config"] = peft.LoraConfig(**adapter)
        torch.manual_seed(0)
        return getattr(trl, f"{kind}Trainer")(
            transformers.AutoModelForCausalLM.from_pretrained(folder),
            args=getattr(trl, f"{kind}Config")(tmp_path, **usual | options),
            processing_class=tokenizer(),
            **given,
        )

    return build


def logs_of(trainer):
    trainer.train()
    return [
        {name: float(value) for name, value in each.items() if "time" not in name}
        for each in trainer.state.log_history
        if "loss" in each
    ]


CASES = [
    *((kind, {"lora": lora}) for kind in DATA for lora in (False, True)),
    ("SFT", {"loss_type": "dft", "architecture": "cohere"}),
    ("SFT", {"architecture": "mixtral"}),
    ("SFT", {"label_smoothing_factor": 0.1, "loss_type": "nll"}),
    ("DPO", {"architecture": "gemma2", "use_weighting": True, "loss_type": ["ipo", "sft"]}),
    ("GRPO", {"architecture": "gemma2", "entropy_coef": 0.5, "top_entropy_quantile": 0.5}),
]


@pytest.mark.parametrize("kind, options", CASES, ids=str)
def test_with_every_class_all_steps_and_metrics_are_the_trainers_own(
    build, kind, options, monkeypatch
):
    true = logs_of(theirs := build(kind, **options))
    monkeypatch.setattr(trl.kernels.ChunkedLogProbFunction, "apply", None)  # it is not needed
    assert_close(logs_of(ours := patch(build(kind, **options), "all")), true, rtol=2e-3, atol=1e-4)
    assert_close(ours.model.state_dict(), theirs.model.state_dict(), rtol=0, atol=1e-4)
    assert len(true) == 3 and ("aux_loss" in true[0]) == ("mixtral" in options.values())


@pytest.mark.parametrize("kind", DATA)
def test_only_the_gradient_is_sampled(build, kind):
    options = {"max_steps": 1, "gradient_accumulation_steps": 1}
    (true,), (ours,) = logs_of(build(kind, **options)), logs_of(patch(build(kind, **options), 64))
    assert 1e-4 < abs(ours.pop("grad_norm") / true.pop("grad_norm") - 1) < 0.1
    assert_close(ours, true, rtol=1e-3, atol=1e-5)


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
    model, tokens = patch(build("SFT")).model, torch.tensor([[3, 4, 5]])
    twin = unpatch(copy.deepcopy(model))
    monkeypatch.setattr(trl.kernels.ChunkedLogProbFunction, "apply", None)
    assert model(tokens, labels=tokens, fused_lm_head=True).loss > 0
    with pytest.raises(TypeError, match="not callable"):
        twin(tokens, labels=tokens, fused_lm_head=True)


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


def test_insides_that_we_do_not_know_are_an_error(build, monkeypatch):
    trainer = build("SFT")
    with monkeypatch.context() as later:
        later.setattr(trl.kernels.ChunkedLogProbFunction, "forward", lambda ctx, hidden, new: 0)
        with pytest.raises(RuntimeError, match=f"version of TRL, {trl.__version__}"):
            patch(trainer)
    del trainer.model.forward  # as before TRL had a fused head
    with pytest.raises(RuntimeError, match="version of TRL"):
        patch(trainer)
    with pytest.raises(TypeError, match=r"takes SFTTrainer.*got RewardTrainer"):
        patch(object.__new__(trl.RewardTrainer))


def test_a_truncated_support_is_left_to_trl(build):
    model, tokens = patch(build("GRPO"), 64).model, torch.tensor([[3, 4, 5]])
    given = {"labels": tokens, "support_ids": tokens[..., None], "fused_lm_head": True}
    with pytest.warns(UserWarning, match="support_ids"):
        assert not model(tokens, **given).log_probs.any()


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


def test_compare_takes_a_patched_trainers_model(build):
    trainer = patch(build("DPO"))
    batch = next(iter(trainer.get_train_dataloader()))
    report = compare(
        trainer.model, lambda: trainer.compute_loss(trainer.model, batch), [V], draws=3
    )
    assert report.rows[0].gradient_error.value < 1e-9 < report.rows[1].gradient_error.value < 0.5
    assert report.calls == ["exact log-probabilities for TRL"]
