"""Distil one Hugging Face language model into another on a text file, with no logits held.

    python examples/distill.py openai-community/gpt2 distilbert/distilgpt2 text.txt

Both must be causal, and have the same tokenizer. The text's last tenth is held out.
"""

import argparse
import math
import sys
from pathlib import Path

import torch
import torch.nn.functional as F
import transformers

import sampled_softmax

LENGTH = 128  # tokens in a row
ROWS = 2  # in a step
HELD_OUT = 32  # rows in the evaluation, at most
CROSS_ENTROPY = 0.1  # its weight in the loss, beside the divergence's 1
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def load(name):
    if name.startswith((".", "/")) and not Path(name).is_dir():
        raise ValueError(f"there is no folder {name}")
    model = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    return model.to(DEVICE), transformers.AutoTokenizer.from_pretrained(name)


def rows_of(file, tokenizer):
    try:
        text = Path(file).read_text("utf-8-sig")
    except UnicodeError:
        raise ValueError(f"{file} is not in UTF-8: save it in that encoding") from None
    ids = torch.tensor(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])
    if len(ids) < 2 * LENGTH:
        raise ValueError(f"{file} has {len(ids)} tokens, and at least {2 * LENGTH} are needed")
    return ids[: len(ids) // LENGTH * LENGTH].view(-1, LENGTH).to(DEVICE)


def losses(student, teacher, rows, classes):
    """KL(teacher ‖ student) and the cross-entropy, as they are written without this library.

    A model may have more classes than its tokenizer has tokens. Those are cut off.
    """
    with torch.no_grad():
        probs = teacher(rows).logits[:, :-1, :classes].flatten(0, 1).softmax(-1)
    log_probs = student(rows).logits[:, :-1, :classes].flatten(0, 1).log_softmax(-1)
    divergence = F.kl_div(log_probs, probs, reduction="batchmean")
    return divergence, F.nll_loss(log_probs, rows[:, 1:].flatten())


def main(teacher_name, student_name, file, steps, lr, save):
    if save:
        Path(save).mkdir(parents=True, exist_ok=True)  # so that it fails before the training
    teacher, teacher_tokenizer = load(teacher_name)
    student, tokenizer = load(student_name)
    if tokenizer.get_vocab() != teacher_tokenizer.get_vocab():
        raise ValueError(f"{teacher_name} and {student_name} have different tokenizers")
    rows = rows_of(file, tokenizer)
    train, held_out = rows.tensor_split([len(rows) * 9 // 10])

    sampled_softmax.patch(student)  # these two lines; the rest is any distillation
    sampled_softmax.patch(teacher)

    @torch.no_grad()
    def evaluate(when):
        batches = held_out[:HELD_OUT].split(ROWS)
        found = [torch.stack(losses(student.eval(), teacher, x, len(tokenizer))) for x in batches]
        divergence, loss = torch.stack(found).mean(0).tolist()
        print(f"{when}: KL {divergence:.4f}, perplexity {math.exp(loss):.2f}", flush=True)

    evaluate("before")
    optimizer = torch.optim.AdamW(student.parameters(), lr, fused=True)
    for step in range(steps):
        batch = train[torch.randint(len(train), (ROWS,))]
        divergence, loss = losses(student.train(), teacher, batch, len(tokenizer))
        (divergence + CROSS_ENTROPY * loss).backward()
        torch.nn.utils.clip_grad_norm_(student.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        if (step + 1) % 10 == 0:
            print(f"step {step + 1} of {steps}: KL {divergence.item():.4f}", flush=True)
    evaluate("after")
    if save:
        student.save_pretrained(save)
        tokenizer.save_pretrained(save)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("teacher_name", metavar="teacher", help="on the Hub, or a folder")
    parser.add_argument("student_name", metavar="student", help="the same")
    parser.add_argument("file", help="plain text, in UTF-8")
    parser.add_argument("--steps", type=int, default=100, help="100 by default")
    parser.add_argument("--lr", type=float, default=5e-5, help="5e-5 by default")
    parser.add_argument("--save", help="a folder for the student")
    try:
        main(**vars(parser.parse_args()))
    except (OSError, ValueError) as error:
        sys.exit(str(error))
