"""Trains with DeepSpeed, with and without ``patch``. test_deepspeed.py starts two of these."""

import json
import sys
import warnings
from pathlib import Path

import deepspeed
import torch
import torch.nn.functional as F
from deepspeed.utils import safe_get_full_fp32_param
from tiny_models import counting, tiny_gpt2

from sampled_softmax import patch

STEPS, ACCUMULATED = 8, 2


def own_loss(engine, batch):
    engine.backward(loss := engine(**batch).loss)
    return loss


def loss_outside(engine, batch):
    """With torch's own backward(), DeepSpeed's hook on the logits scales the gradient."""
    logits = engine(batch["input_ids"]).logits[:, :-1]
    log_probs = logits - logits.logsumexp(-1, keepdim=True)
    loss = -log_probs.gather(-1, batch["input_ids"][:, 1:, None]).mean()
    loss = loss + F.cross_entropy(logits.mT, batch["labels"][:, 1:])
    if engine.zero_optimization_stage():
        engine.scale(loss).backward()
    else:  # where DeepSpeed refuses that
        engine.backward(loss)
    return loss


def train(stage, step, **options):
    """The losses, the sum of the steps, and our warnings."""
    model = tiny_gpt2(initializer_range=0.3).train()
    before = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    config = {
        "train_micro_batch_size_per_gpu": 8,
        "gradient_accumulation_steps": ACCUMULATED,
        "gradient_clipping": 0,
        "zero_optimization": {"stage": stage, "stage3_param_persistence_threshold": 0},
        "zero_allow_untested_optimizer": True,
    }
    config["zero_optimization"] |= {"reduce_bucket_size": 100_000, "allgather_bucket_size": 100_000}
    optimizer = torch.optim.SGD(model.parameters(), 1e-3)
    model = patch(model, **options) if options else model
    engine = deepspeed.initialize(model=model, optimizer=optimizer, config=config)[0]
    losses = []
    with warnings.catch_warnings(record=True, action="always") as said:
        for _ in range(STEPS * ACCUMULATED):
            losses.append(float(step(engine, counting(seed=engine.global_rank)).detach()))
            engine.step()
    whole = [safe_get_full_fp32_param(x) if stage == 3 else x for x in model.parameters()]
    change = torch.nn.utils.parameters_to_vector(whole).detach() - before
    return losses, change, [str(x.message) for x in said if "sampled_softmax" in str(x.message)]


def main():
    deepspeed.init_distributed("gloo")
    results = {}
    for stage in range(4):
        for step in (own_loss, loss_outside):
            true_losses, true_change, _ = train(stage, step)
            losses, change, said = train(stage, step, gradient_samples=256)
            results[f"{stage} {step.__name__}"] = {
                "losses": [losses, true_losses],
                "error": float((change - true_change).square().sum() / true_change.square().sum()),
                "warnings": said,
            }
    Path(sys.argv[1], f"{torch.distributed.get_rank()}.json").write_text(json.dumps(results))


main()
