"""gpt2 is distilled into distilgpt2 by TRL's ``DistillationTrainer``."""

import math
import sys
import time
import warnings
from pathlib import Path

import datasets
import torch
import torch.nn.functional as F
import transformers
import trl
from trl.kernels import chunked_divergence

import sampled_softmax
from sampled_softmax._sampling.sizes import EXACT_GRADIENT_SAMPLES

sys.path.append(str(Path(__file__).resolve().parents[1] / "post-training"))
from trainers import TASK, SeededSteps, common, distilgpt2, seconds_in_turns, tuning

STEPS, BATCH = 150, 8
PROMPT, COMPLETION = 16, 32  # tokens
HELD_OUT = 64  # rows of 128 tokens
FASTEST_CHUNK = 512  # of TRL's function on a CPU. It changes nothing but the rounding
DRAWS = 4
LINE_BREAK = 198  # its token


def gpt2():
    auto = transformers.AutoModelForCausalLM
    return auto.from_pretrained("openai-community/gpt2", dtype=torch.float32)


def trainer_for(seed, lr, steps=STEPS):
    rows = tuning.addresses(TASK, "train")[: BATCH * STEPS, :PROMPT]
    tokenizer = transformers.AutoTokenizer.from_pretrained(TASK.hub_name, padding_side="left")
    options = {"per_device_train_batch_size": BATCH, "max_completion_length": COMPLETION}
    trainer = trl.DistillationTrainer(
        distilgpt2(),
        gpt2(),
        trl.DistillationConfig(**common(seed, steps), **options, learning_rate=lr),
        datasets.Dataset.from_dict({"prompt": tokenizer.batch_decode(rows)}),
        processing_class=tokenizer,
        callbacks=[SeededSteps],
    )
    trainer.remove_callback(transformers.PrinterCallback)
    return trainer


@torch.no_grad()
def held_out(student, teacher, split):
    """For each token of the addresses, by plain torch."""
    rows = tuning.addresses(TASK, split)[:HELD_OUT]
    sums = torch.zeros(4, dtype=torch.float64)
    for row in rows:
        log_p, log_q = (
            x.eval()(row[None]).logits[0, :-1].log_softmax(1) for x in (student, teacher)
        )
        reverse = F.kl_div(log_q, log_p, reduction="none", log_target=True).sum(1)
        forward = F.kl_div(log_p, log_q, reduction="batchmean", log_target=True)
        part = (reverse * (row[:-1] == LINE_BREAK)).mean()
        sums += torch.stack([reverse.mean(), part, forward, F.nll_loss(log_p, row[1:])])
    reverse, part, forward, loss = (sums / len(rows)).tolist()
    return {
        "reverse_kl": reverse,
        "after_line_breaks": part,
        "forward_kl": forward,
        "perplexity": math.exp(loss),
    }


def gradient_errors(student, teacher):
    """Over all parameters, on a batch of the student's own completions, against TRL's function."""
    torch.manual_seed(0)
    prompts = tuning.addresses(TASK, "valid")[:BATCH, :PROMPT]
    options = {"min_new_tokens": COMPLETION, "max_new_tokens": COMPLETION, "pad_token_id": 0}
    rows = student.eval().generate(prompts, do_sample=True, top_k=0, use_cache=True, **options)

    def operands(model):
        hidden = model.eval().transformer(rows).last_hidden_state[:, PROMPT - 1 : -1]
        return hidden.flatten(0, 1), model.lm_head.weight

    def gradient(values):
        grads = torch.autograd.grad(values.mean(), list(student.parameters()), retain_graph=True)
        return torch.cat([each.flatten() for each in grads]).double()

    of_student = operands(student)
    with torch.no_grad():
        of_teacher = [each.detach() for each in operands(teacher)]
    errors = {}
    for beta in (0.0, 1.0, 0.5):
        function = chunked_divergence.ChunkedDivergenceFunction
        true = gradient(function.apply(*of_student, None, *of_teacher, None, beta)[0])
        errors[beta] = []
        for _ in range(DRAWS):
            values = sampled_softmax.functional.divergence(
                *of_student, *of_teacher, beta=beta, gradient_samples=EXACT_GRADIENT_SAMPLES
            )
            errors[beta].append(
                float((gradient(values) - true).square().sum() / true.square().sum())
            )
    return errors


def scores(student, teacher, with_errors):
    run = {split: held_out(student, teacher, split) for split in ("valid", "test")}
    return run | {"errors": gradient_errors(student, teacher)} if with_errors else run


def before():
    return scores(distilgpt2(), gpt2(), with_errors=True)


def fit(trainer, method):
    torch.set_num_threads(1)
    warnings.filterwarnings("error", "sampled_softmax.patch")
    chunked_divergence.VOCAB_CHUNK_SIZE = FASTEST_CHUNK
    if method == "patch":
        sampled_softmax.patch(trainer)
    trainer.train()
    return sampled_softmax.unpatch(trainer).model


def train(method, seed, lr):
    start = time.perf_counter()
    trainer = trainer_for(seed, lr)
    run = scores(fit(trainer, method), gpt2(), with_errors=method == "patch" and seed == 0)
    losses = [round(each["loss"], 4) for each in trainer.state.log_history if "loss" in each]
    return run | {"loss": losses, "seconds": time.perf_counter() - start}


def train_on_the_same_text(seed, lr):
    """Our student trains as usual, and then TRL's trains on the completions that ours wrote."""
    written = []

    def write(*arguments):
        completions = generate(*arguments)
        written.append((completions, torch.get_rng_state()))
        return completions

    def read(*_):
        completions, random_state = written.pop(0)
        torch.set_rng_state(random_state)  # for the same order of rows, and the same dropout
        return completions

    run = {}
    for method, completions in (("patch", write), ("trl", read)):
        trainer = trainer_for(seed, lr)
        generate, trainer._generate_single_turn = trainer._generate_single_turn, completions
        run[method] = scores(fit(trainer, method), gpt2(), with_errors=False)
    return run


def time_steps(turns):
    chunked_divergence.VOCAB_CHUNK_SIZE = FASTEST_CHUNK
    trainer = trainer_for(0, 1e-5, steps=2 * (turns + 1))
    return seconds_in_turns(trainer, ("trl", f"patch:{EXACT_GRADIENT_SAMPLES}"))
