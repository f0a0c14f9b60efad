"""Times whole steps of a new Transformer, with and without ``patch``, and checks that each learns.
The fastest rival is the model with only its output layer and its loss compiled.

    python transformer.py DEVICE OUT.json

The text is made up: Zipf's law, but half of the tokens follow from the one before.
"""

import json
import math
import statistics
import sys
from pathlib import Path

import torch
import torch.nn.functional as F
import transformers
from timing import DEVICE, ON_CARD, now

import sampled_softmax

OUT = Path(sys.argv[2])
V, WIDTH, LAYERS = 151_936, 1024, 4
BATCH, LENGTH, STEPS, RATE = 8, 1024, 60, 0.001
METHODS = {
    "own loss": None,
    "compiled loss": None,
    "patch": {},
    'patch, "auto"': {"num_samples": "auto"},
}
if not ON_CARD:  # a tiny vocabulary would not be sampled by default
    V, WIDTH, LAYERS = 256, 32, 1
    BATCH, LENGTH, STEPS, RATE = 6, 8, 24, 0.01
    METHODS |= {"patch": {"gradient_samples": 128}, 'patch, "auto"': {"num_samples": 64}}
HAS_BFLOAT16 = not ON_CARD or torch.cuda.is_bf16_supported(including_emulation=False)


def text(seed, rows=BATCH):
    points = torch.rand(2, rows, LENGTH, generator=torch.Generator().manual_seed(seed))
    tokens = ((V + 1) ** points[0] - 1).long().clamp(max=V - 1)
    tokens[:, 1::2] = (tokens[:, ::2] * 2).clamp(max=V - 1)
    return tokens.to(DEVICE)


@torch.autocast(DEVICE.type, torch.bfloat16, enabled=HAS_BFLOAT16)
def loss_of(model, tokens):
    return model(tokens, labels=tokens, use_cache=False).loss


@torch.compile
def head_and_loss(hidden, weight, target):
    return F.cross_entropy(F.linear(hidden, weight).float(), target)


@torch.autocast(DEVICE.type, torch.bfloat16, enabled=HAS_BFLOAT16)
def compiled_loss_of(model, tokens):
    hidden = model.model(tokens, use_cache=False).last_hidden_state
    target = F.pad(tokens[:, 1:], (0, 1), value=-100)
    return head_and_loss(hidden.flatten(0, 1), model.lm_head.weight, target.flatten())


@torch.no_grad()
def held_out_loss(model):
    return statistics.fmean(float(loss_of(model.eval(), text(-i, 2))) for i in range(1, 9))


def train(options, training_loss):
    torch.manual_seed(0)
    config = transformers.LlamaConfig(
        vocab_size=V,
        hidden_size=WIDTH,
        intermediate_size=3 * WIDTH,
        num_hidden_layers=LAYERS,
        num_attention_heads=max(1, WIDTH // 64),
        tie_word_embeddings=True,
    )
    with DEVICE:
        model = transformers.LlamaForCausalLM(config)
    if options is not None:
        sampled_softmax.patch(model, **options)
    optimizer = torch.optim.AdamW(model.parameters(), RATE, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)  # for a steady last loss
    before, batches, rounds = held_out_loss(model), [*map(text, range(STEPS))], []
    model.train()
    if ON_CARD:
        torch.cuda.reset_peak_memory_stats()
    for first in range(0, STEPS, each := STEPS // 6):
        start = now()
        for tokens in batches[first : first + each]:
            training_loss(model, tokens).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            schedule.step()
            optimizer.zero_grad()
        rounds.append(1000 * (now() - start) / each)
    peak = torch.cuda.max_memory_allocated() / 1e6 if ON_CARD else None
    timed = rounds[1:]  # the first compiles kernels, and starts the proposal
    figures = {"median_ms": statistics.median(timed), "rounds_ms": timed, "peak_mb": peak}
    return figures | {"losses": [before, held_out_loss(model)]}


rows = []
for name, options in METHODS.items():
    row = {"loss": "A Llama's whole step", "shape": [BATCH * LENGTH, WIDTH, V], "name": name}
    try:
        rows.append(row | train(options, compiled_loss_of if name == "compiled loss" else loss_of))
    except torch.OutOfMemoryError:
        rows.append(row | {"skipped": "out of memory"})
    OUT.write_text(json.dumps(rows))

# Each must get a tenth of the way from chance to certainty, and two thirds as far as the best.
gains = {row["name"]: row["losses"][0] - row["losses"][1] for row in rows if "losses" in row}
enough = max(0.1 * math.log(V), *(2 / 3 * each for each in gains.values()))
if behind := [name for name, gain in gains.items() if not gain >= enough]:
    sys.exit(f"too little was learned with {' and '.join(behind)}: the loss fell by {gains}")
