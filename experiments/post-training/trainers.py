"""The study's data, and TRL's trainers on it."""

import functools
import sys
import tempfile
import time
from pathlib import Path

import datasets
import tokenizers
import torch
import transformers
import trl
import trl.trainer.utils

import sampled_softmax

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "pretrained"))
import tuning

TASK = tuning.TASKS["distilgpt2"]
STEPS, SFT_RATE = 300, 5e-5
CHUNK = trl.trainer.utils._CHUNKED_LOGPROB_CHUNK_SIZE
PROMPT, SHARED, DIFFERENT = 8, 16, 16  # tokens of a preference pair
NEAR_PROMPT, NEAR_SHARED, NEAR_DIFFERENT = 2, 59, 3  # of a pair that differs in few
HELD_OUT = {"sft": 128, "dpo": 256, "near": 128}  # rows, or pairs
WORDS, RESIDUES = 2000, 4  # of the GRPO task


def rows_for_sft(split):
    return {"input_ids": tuning.addresses(TASK, split)[: 8 * STEPS].tolist()}


def pairs_for_dpo(split, prompt=PROMPT, shared=SHARED, different=DIFFERENT):
    """Chosen is a passage from 1900 or later. Rejected starts alike, and ends on earlier text."""
    table = tuning.addresses_of(split)
    later, earlier = (
        tuning.pieces(TASK, list(table["text"][(table["year"] >= 1900) == is_later]))
        .view(-1, tuning.LENGTH // 2)[: 8 * STEPS]
        .tolist()
        for is_later in (True, False)
    )
    fork, decode = prompt + shared, tuning.tokenizer_of(TASK).decode
    return {
        name: [decode(part(*both)) for both in zip(later, earlier, strict=False)]
        for name, part in {
            "prompt": lambda row, _: row[:prompt],
            "chosen": lambda row, _: row[prompt : fork + different],
            "rejected": lambda row, other: row[prompt:fork] + other[:different],
        }.items()
    }


def near_pairs(split):
    return pairs_for_dpo(split, NEAR_PROMPT, NEAR_SHARED, NEAR_DIFFERENT)


@functools.cache
def dataset(kind, split):
    columns = {"sft": rows_for_sft, "dpo": pairs_for_dpo, "near": near_pairs}[kind](split)
    rows = datasets.Dataset.from_dict(columns)
    return rows if split == "train" else rows.select(range(HELD_OUT[kind]))


class SeededSteps(transformers.TrainerCallback):
    """So that paired runs get the same dropout, however many numbers a loss has drawn."""

    def on_step_begin(self, args, state, control, **_):
        torch.manual_seed(args.seed * STEPS + state.global_step)


def common(seed, steps):
    return {
        "output_dir": tempfile.gettempdir(),
        "max_steps": steps,
        "seed": seed,
        "warmup_steps": 15,
        "logging_steps": 10,
        "use_cpu": True,
        "bf16": False,
        "gradient_checkpointing": False,
        "save_strategy": "no",
        "report_to": [],
        "disable_tqdm": True,
        "per_device_eval_batch_size": 8,
    }


def distilgpt2():
    return transformers.AutoModelForCausalLM.from_pretrained(TASK.hub_name, dtype=torch.float32)


def on_text(kind, trainer, config, **others):
    return trainer(
        distilgpt2(),
        args=config,
        train_dataset=dataset(kind, "train"),
        eval_dataset={split: dataset(kind, split) for split in ("valid", "test")},
        processing_class=tuning.tokenizer_of(TASK),
        callbacks=[SeededSteps],
        **others,
    )


def sft(seed, steps=STEPS, times=1):
    options = {"learning_rate": SFT_RATE, "per_device_train_batch_size": 2 * times}
    return on_text("sft", trl.SFTTrainer, trl.SFTConfig(**common(seed, steps), **options))


def dpo(seed, steps=STEPS, times=1):
    options = {"learning_rate": 1e-5, "per_device_train_batch_size": 4 * times}
    config = trl.DPOConfig(**common(seed, steps), **options)
    return on_text("dpo", trl.DPOTrainer, config, ref_model=distilgpt2())


def near(seed):
    config = trl.DPOConfig(**common(seed, STEPS), learning_rate=1e-5, per_device_train_batch_size=2)
    return on_text("near", trl.DPOTrainer, config, ref_model=distilgpt2())


def same_residue(prompts, completion_ids, **_):
    """The share of a completion's numbers that leave the same remainder as its prompt."""
    return [
        sum((each - int(prompt)) % RESIDUES == 0 for each in ids) / len(ids)
        for prompt, ids in zip(prompts, completion_ids, strict=True)
    ]


def grpo(seed, steps=STEPS):
    """A new GPT-2 of width 32, whose words are numbers."""
    words = tokenizers.models.WordLevel({str(number): number for number in range(WORDS)}, "0")
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizers.Tokenizer(words), eos_token="0", pad_token="0"
    )
    sizes = {"n_embd": 32, "n_layer": 1, "n_head": 2, "n_positions": 16, "vocab_size": WORDS}
    torch.manual_seed(seed)
    config = transformers.GPT2Config(bos_token_id=0, eos_token_id=0, **sizes)
    options = {"learning_rate": 0.01, "per_device_train_batch_size": 64, "num_generations": 8}
    options |= {"max_completion_length": 4, "disable_dropout": True}
    prompts = [str(1 + number % RESIDUES) for number in range(8 * steps)]
    return trl.GRPOTrainer(
        transformers.GPT2LMHeadModel(config),
        same_residue,
        trl.GRPOConfig(**common(seed, steps), **options),
        datasets.Dataset.from_dict({"prompt": prompts}),
        processing_class=tokenizer,
        callbacks=[SeededSteps],
    )


def use(trainer, method):
    """ "trl", "trl:CLASSES" for chunks of so many, or "patch:K" for ``gradient_samples=K``."""
    name, _, number = method.partition(":")
    trl.trainer.utils._CHUNKED_LOGPROB_CHUNK_SIZE = (
        int(number) if name == "trl" and number else CHUNK
    )
    if name == "patch":
        return sampled_softmax.patch(trainer, gradient_samples=int(number))
    return sampled_softmax.unpatch(trainer)


class InTurns(transformers.TrainerCallback):
    """Times each step from the end of the one before, and gives the next to the next method."""

    def __init__(self, trainer, methods):
        self.trainer, self.methods = use(trainer, methods[0]), methods
        self.seconds, self.start = {method: [] for method in methods}, time.perf_counter()

    def on_step_end(self, args, state, control, **_):
        turn = state.global_step % len(self.methods)
        self.seconds[self.methods[turn - 1]].append(time.perf_counter() - self.start)
        use(self.trainer, self.methods[turn])
        self.start = time.perf_counter()


def seconds_in_turns(trainer, methods):
    """Train, and return the seconds of each method's steps but its first."""
    trainer.add_callback(clock := InTurns(trainer, methods))
    trainer.train()
    return {method: each[1:] for method, each in clock.seconds.items()}
