"""Fine-tune a Hugging Face language model on a text file, with its output layer patched.

    python examples/transformers_head.py distilbert/distilgpt2 text.txt

The model may be causal, masked, or an encoder and a decoder. The text's last tenth is held out.
"""

import argparse
import math
import sys
import time
from pathlib import Path

import torch
import transformers

import sampled_softmax

LENGTH = 128  # tokens in a row
ROWS = 2  # in a step
HELD_OUT = 64  # rows in the evaluation, at most


def read(path):
    try:
        return Path(path).read_text("utf-8-sig")
    except UnicodeError:
        raise ValueError(f"{path} is not in UTF-8: save it in that encoding") from None


def load(name):
    """The model, and a function from rows of tokens to its arguments."""
    if name.startswith((".", "/")) and not Path(name).is_dir():
        raise ValueError(f"there is no folder {name}")
    config = transformers.AutoConfig.from_pretrained(name)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    if not tokenizer("text", add_special_tokens=False)["input_ids"]:
        raise ValueError(f"{name} has no tokenizer")
    if getattr(config, "max_position_embeddings", LENGTH) in range(LENGTH):
        raise ValueError(f"{name} takes fewer tokens at a time than this script's LENGTH, {LENGTH}")

    def causal(rows):
        return {"input_ids": rows, "labels": rows}

    def masked(rows):
        hidden = torch.rand(rows.shape, device=rows.device) < 0.15
        given = rows.masked_fill(hidden, tokenizer.mask_token_id)
        return {"input_ids": given, "labels": rows.where(hidden, -100)}

    def continued(rows):
        return {"input_ids": rows[:, : LENGTH // 2], "labels": rows[:, LENGTH // 2 :].contiguous()}

    auto, arguments = transformers.AutoModelForCausalLM, causal
    if config.is_encoder_decoder:
        auto, arguments = transformers.AutoModelForSeq2SeqLM, continued
    elif type(config) in transformers.MODEL_FOR_MASKED_LM_MAPPING and not getattr(
        config, "is_decoder", False
    ):
        auto, arguments = transformers.AutoModelForMaskedLM, masked
    return auto.from_pretrained(name, dtype=torch.float32), tokenizer, arguments


def main(name, file, steps, lr, save, exact):
    if steps < 0:
        raise ValueError(f"--steps must be at least 0, got {steps}")
    if save:
        Path(save).mkdir(parents=True, exist_ok=True)  # so that it fails before the training
    text = read(file)
    model, tokenizer, arguments = load(name)
    ids = torch.tensor(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])
    if len(ids) < 2 * LENGTH:
        raise ValueError(f"{file} has {len(ids)} tokens, and at least {2 * LENGTH} are needed")
    model.to(device := "cuda" if torch.cuda.is_available() else "cpu")
    rows = ids[: len(ids) // LENGTH * LENGTH].view(-1, LENGTH).to(device)
    train, held_out = rows.tensor_split([len(rows) * 9 // 10])

    @torch.no_grad()
    def perplexity():
        torch.manual_seed(0)  # for the same masks
        losses = [model.eval()(**arguments(row)).loss for row in held_out[:HELD_OUT].split(1)]
        return math.exp(sum(losses) / len(losses))

    if not exact:
        sampled_softmax.patch(model)  # the one line; the rest is any fine-tuning loop

    print(f"perplexity before: {perplexity():.2f}", flush=True)
    optimizer, start = torch.optim.AdamW(model.parameters(), lr, fused=True), time.perf_counter()
    for step in range(steps):
        loss = model.train()(**arguments(train[torch.randint(len(train), (ROWS,))])).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        if (step + 1) % 10 == 0:
            print(f"step {step + 1} of {steps}: loss {loss.item():.3f}", flush=True)
    seconds = time.perf_counter() - start
    print(f"perplexity after: {perplexity():.2f} ({seconds:.0f} seconds of training)")
    if save:
        model.save_pretrained(save)
        tokenizer.save_pretrained(save)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("name", help="on the Hugging Face Hub, or a folder")
    parser.add_argument("file", help="plain text, in UTF-8")
    parser.add_argument("--steps", type=int, default=100, help="100 by default")
    parser.add_argument("--lr", type=float, default=5e-5, help="5e-5 by default")
    parser.add_argument("--save", help="a folder for the tuned model")
    parser.add_argument(
        "--exact", action="store_true", help="leave the model unpatched, to compare"
    )
    try:
        main(**vars(parser.parse_args()))
    except (OSError, ValueError) as error:
        sys.exit(str(error))
