"""``patch`` where people train. A warning of its own, as when logits are computed, is a failure."""

import copy
import subprocess
import sys

import lightning
import peft
import pytest
import torch
import torch.nn.functional as F
import transformers
from layers import device_type
from tiny_models import V, as_examples, counting, exact_loss, tiny_gpt2
from torch import nn
from torch.testing import assert_close

from sampled_softmax import patch, unpatch

pytestmark = pytest.mark.filterwarnings("error:sampled_softmax.patch")


def sampled_rows(model, layer=None):
    """How many rows of an untied output layer get a gradient in one step."""
    model.train().zero_grad()
    model(**counting()).loss.backward()
    return int((layer or model.get_output_embeddings()).weight.grad.any(1).sum())


def trained(model, folder, steps=4, resume=None, **options):
    arguments = transformers.TrainingArguments(
        folder,
        **{"max_steps": steps, "per_device_train_batch_size": 4, "learning_rate": 0.02},
        **{"use_cpu": True, "report_to": [], "disable_tqdm": True, "logging_steps": 1},
        **{"save_strategy": "no", "optim": "sgd", **options},
    )
    trainer = transformers.Trainer(model, arguments, train_dataset=as_examples(counting(64)))
    trainer.train(resume)
    return [each["loss"] for each in trainer.state.log_history if "loss" in each]


@pytest.mark.cpu
@pytest.mark.parametrize(
    "options",
    [{"gradient_accumulation_steps": 4}, {"bf16": True}, {"gradient_checkpointing": True}],
    ids=str,
)
def test_trainer_takes_the_same_steps_with_every_class(options, tmp_path):
    ours, theirs = patch(tiny_gpt2(), V), tiny_gpt2()
    tolerance = {"rtol": 0, "atol": 2e-2 if "bf16" in options else 1e-4}
    assert_close(*(trained(each, tmp_path, **options) for each in (ours, theirs)), **tolerance)
    assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=tolerance["atol"] / 20)


@pytest.mark.cpu
def test_trainer_learns_resumes_and_saves_an_ordinary_model(tmp_path):
    options = {"optim": "adamw_torch_fused", "save_strategy": "steps", "save_steps": 30}
    first = trained(model := patch(tiny_gpt2(), 64), tmp_path, 60, **options)
    resumed = patch(tiny_gpt2(), 64)
    again = trained(resumed, tmp_path, 60, str(tmp_path / "checkpoint-30"), **options)
    assert again[:30] == first[:30] and again[30:] != first[30:]  # its proposal is new
    assert exact_loss(model) < 2.5 and exact_loss(resumed) < 2.5

    prompt = {"inputs": torch.tensor([[20, 21]]), "max_new_tokens": 3, "do_sample": False}
    folder = str(tmp_path / "checkpoint-60")
    code = f"""if True:
        import sys, torch, transformers
        model = transformers.AutoModelForCausalLM.from_pretrained({folder!r})
        print(model.generate(torch.tensor([[20, 21]]), max_new_tokens=3, do_sample=False).tolist())
        assert "sampled_softmax" not in sys.modules
    """
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert printed.stdout.strip() == str(resumed.train().generate(**prompt).tolist())


@pytest.mark.cpu
@pytest.mark.parametrize("m", [V, 64])
def test_trainers_own_label_smoothing_is_exact_without_logits(m, tmp_path):
    ours, theirs = (
        trained(each, tmp_path, label_smoothing_factor=0.1)
        for each in (patch(tiny_gpt2(), m), tiny_gpt2())
    )
    assert ours[0] == pytest.approx(theirs[0], abs=1e-4)
    assert_close(ours, theirs, rtol=0, atol=1e-4 if m == V else 1e-2)


@pytest.mark.cpu
def test_a_pretrained_model_samples_once_it_is_in_train_mode(tmp_path):
    tiny_gpt2(tie_word_embeddings=False).save_pretrained(tmp_path)
    model = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    true = exact_loss(model)
    assert exact_loss(patch(model, 64)) == pytest.approx(true) and sampled_rows(model) < 200
    assert float(model.eval()(**counting(seed=1)).loss.detach()) == true


@pytest.mark.parametrize("tied", [True, False])
def test_resizing_the_embeddings(tied):
    model = patch(tiny_gpt2(tie_word_embeddings=tied), 64)
    sampled_rows(model)
    model.resize_token_embeddings(V + 100, mean_resizing=False)
    assert sampled_rows(model) < 200 and len(model.lm_head.weight.grad) == V + 100
    assert sampled_rows(copy.deepcopy(model)) < 200 and sampled_rows(unpatch(model)) == V + 100


def with_lora(model, **options):
    options = {"target_modules": ["c_attn"], "fan_in_fan_out": True, **options}
    torch.manual_seed(1)
    return peft.get_peft_model(model, peft.LoraConfig(task_type="CAUSAL_LM", **options))


@pytest.mark.parametrize("patched_first", [True, False])
@pytest.mark.parametrize("saved", [None, ["lm_head"]], ids=["frozen", "modules_to_save"])
def test_peft(saved, patched_first):
    def build(m):
        model = tiny_gpt2(tie_word_embeddings=False)
        model = with_lora(patch(model, m) if m and patched_first else model, modules_to_save=saved)
        return patch(model, m) if m and not patched_first else model

    def gradients(model):
        model.train()(**counting()).loss.backward()
        return {name: each.grad for name, each in model.named_parameters()}

    true = gradients(build(None))
    assert_close(gradients(build(V)), true)
    sampled = gradients(build(64))
    assert [x is None for x in sampled.values()] == [x is None for x in true.values()]
    (name,) = (name for name in true if "lora_B" in name)
    assert not torch.allclose(sampled[name], true[name])


def test_lora_on_the_output_layer_needs_all_logits():
    options = {"target_modules": ["c_attn", "lm_head"], "init_lora_weights": False}
    model = with_lora(tiny_gpt2(tie_word_embeddings=False), **options).train()
    true = model(**counting()).loss
    with pytest.warns(UserWarning, match="add needs all its logits"):
        assert patch(model, 64)(**counting()).loss == true


class Small(nn.Module):
    """In nanoGPT's manner: a tied layer, a loss inside the model, and −1 for padding."""

    def __init__(self):
        super().__init__()
        self.wte, self.mix = nn.Embedding(V, 16), nn.Linear(16, 16)
        self.lm_head = nn.Linear(16, V, bias=False)
        self.wte.weight = self.lm_head.weight

    def forward(self, tokens, targets):
        logits = self.lm_head(self.mix(self.wte(tokens)))
        flat = logits.view(-1, logits.size(-1))
        return logits, F.cross_entropy(flat, targets.view(-1), ignore_index=-1)


def pair(seed):
    tokens = counting(seed=seed)["input_ids"]
    return tokens, (tokens + 1).index_fill(1, torch.tensor([0]), -1)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_plain_loop(compiled):
    torch._dynamo.reset()
    model = Small()
    patch(model.lm_head, 64)
    run = torch.compile(model) if compiled else model
    optimizer, scaler = (
        torch.optim.AdamW(model.parameters(), 0.03),
        torch.GradScaler(device_type(), 128.0),
    )
    for step in range(60):
        with (
            torch.autocast(device_type(), torch.float16),
            torch._dynamo.config.patch(error_on_recompile=step > 2),
        ):
            logits, loss = run(*pair(step))
        scaler.scale(loss).backward()
        scaler.step(optimizer), scaler.update(), optimizer.zero_grad()
    assert type(logits) is not torch.Tensor and model.eval()(*pair(99))[1] < 1


def test_a_compiled_transformer():
    torch._dynamo.reset()
    model = patch(tiny_gpt2(tie_word_embeddings=False), 64)
    twin, compiled = copy.deepcopy(model), torch.compile(model, backend="aot_eager")
    for each in (compiled, twin):
        torch.manual_seed(0)
        for _ in range(3):
            assert sampled_rows(each) < 200
    assert_close(*([p.grad for p in each.parameters()] for each in (model, twin)))
    torch._dynamo.reset()
    with pytest.raises(Exception, match="use fullgraph=False"):
        sampled_rows(torch.compile(model, backend="aot_eager", fullgraph=True))
    with pytest.warns(UserWarning, match="argmin"):
        best = torch.compile(lambda x: model(x).logits.argmin(-1), backend="aot_eager")
        assert best(tokens := counting()["input_ids"]).equal(twin.eval()(tokens).logits.argmin(-1))


@pytest.mark.cpu
def test_lightning(tmp_path):
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = patch(tiny_gpt2(), 64)

        def training_step(self, batch):
            return self.model(**batch).loss

        def validation_step(self, batch):
            self.log("loss", self.model(**batch).loss)

        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters(), 0.02)

    options = {"precision": "bf16-mixed", "gradient_clip_val": 1.0, "accumulate_grad_batches": 2}
    options |= {"logger": False, "enable_progress_bar": False, "default_root_dir": tmp_path}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=2, **options)
    batches = (torch.utils.data.DataLoader(as_examples(counting(n)), 4) for n in (200, 8))
    trainer.fit(module := Module(), *batches)
    assert trainer.callback_metrics["loss"] < 2.5 and module.model.lm_head.forward.is_used
