"""Without gradients a patched layer holds no logits, and nothing else can tell."""

import copy
import io
import pickle

import pytest
import torch
import torch.nn.functional as F
import transformers
from tiny_models import as_examples, counting, tiny_gpt2
from torch import nn
from torch.testing import assert_close

from sampled_softmax import patch
from sampled_softmax._torch.peak_memory import PeakMemory

pytestmark = pytest.mark.filterwarnings("error:sampled_softmax")
MODES = [torch.no_grad, torch.inference_mode]
N, V = 512, 20_000
LOGITS = 4 * N * V  # bytes


def peak_bytes(function):
    with PeakMemory() as memory:
        function()
        memory.restart()
        function()
    return memory.peak_bytes()


def written(logits):
    logits[0, 1] = 5
    return logits.mul_(2).numpy(force=True).tolist()


def saved(logits):
    torch.save(logits, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True)


READS = {
    "sort": lambda x: x.sort().values,
    "a write": written,
    "multinomial": lambda x: torch.multinomial(x.softmax(-1), 1),
    "Categorical": lambda x: torch.distributions.Categorical(logits=x).entropy(),
    "cat": lambda x: torch.cat([x, x]),
    "pickle": lambda x: pickle.loads(pickle.dumps(x)),
    "deepcopy": copy.deepcopy,
    "torch.save": saved,
    "repr": lambda x: [ord(each) for each in repr(x)],
    "a target of a loss": lambda x: F.mse_loss(torch.ones(6, 30, requires_grad=True), x),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", READS)
def test_any_read_at_any_time_is_the_unpatched_layers(name, mode):
    def read(linear):
        with mode():
            logits = linear(input)
        linear.weight.data.add_(1)
        torch.manual_seed(0)
        return READS[name](logits if mode is torch.no_grad else logits.clone())

    plain, input = nn.Linear(4, 30), torch.randn(6, 4)
    assert_close(read(patch(copy.deepcopy(plain))), read(plain))


@pytest.mark.parametrize("mode", MODES)
def test_a_pass_draws_no_random_number(mode):
    linear, input, state = patch(nn.Linear(4, V), 64), torch.ones(6, 4), torch.get_rng_state()
    with mode():
        F.cross_entropy(linear(input), torch.arange(6))
        linear(input).logsumexp(1)
    assert torch.get_rng_state().equal(state)


@pytest.mark.cpu  # a card's tile is larger than these logits
@pytest.mark.parametrize("mode", MODES)
def test_a_dpo_step_with_its_reference_holds_no_logits(mode):
    def log_probs(linear):
        return linear(input).log_softmax(-1).gather(-1, target[..., None]).sum((1, 2))

    def step():
        with mode():
            of_reference = log_probs(reference)
        ratios = log_probs(policy) - of_reference
        F.logsigmoid(ratios[0] - ratios[1]).neg().backward()

    policy, reference = nn.Linear(8, V), nn.Linear(8, V).eval()
    input, target = torch.randn(2, 2 * N, 8), torch.randint(V, (2, 2 * N))
    assert peak_bytes(step) > 4 * LOGITS
    patch(policy), patch(reference)
    assert peak_bytes(step) < 2 * LOGITS


@pytest.mark.cpu
def test_a_trainers_evaluation_holds_no_logits_unless_its_metrics_read_them(tmp_path):
    def accuracy(predictions):
        return {"accuracy": (predictions[0].argmax(-1) == predictions[1]).mean()}

    options = {"use_cpu": True, "report_to": [], "per_device_eval_batch_size": 64}
    trainer = transformers.Trainer(
        tiny_gpt2(vocab_size=V),
        transformers.TrainingArguments(tmp_path, disable_tqdm=True, **options),
        eval_dataset=as_examples(counting()) * 8,
    )
    true, exact_bytes = trainer.evaluate(), peak_bytes(trainer.evaluate)
    assert patch(trainer).evaluate()["eval_loss"] == pytest.approx(true["eval_loss"])
    assert peak_bytes(trainer.evaluate) < exact_bytes / 10
    trainer.compute_metrics = accuracy
    assert 0 <= trainer.evaluate()["eval_accuracy"] < 0.1


def test_generate_gives_the_same_tokens_from_ordinary_tensors():
    model, prompts = tiny_gpt2().eval(), counting()["input_ids"][:, :6]
    true = model.generate(prompts, max_new_tokens=4, num_beams=2)
    kinds = set()
    patch(model).lm_head.register_forward_hook(lambda *given: kinds.add(type(given[2])))
    assert model.generate(prompts, max_new_tokens=4, num_beams=2).equal(true)
    assert kinds == {torch.Tensor}
