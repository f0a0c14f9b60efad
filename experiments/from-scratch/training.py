"""A small GPT-2, trained from its first step."""

import math
import sys
from pathlib import Path

import torch
import transformers

import sampled_softmax as lib

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "pretrained"))
import tuning

TASK = tuning.TASKS["distilgpt2"]  # for its tokens
STEPS, WARMUP, SEQUENCES = 1000, 100, 8
# patch's options. None is no patch.
METHODS = {
    "own": None,
    "exact": {"num_samples": "all"},
    "patch": {},
    "auto": {"num_samples": "auto"},
}
BANDS = 0, 1, 10, 100  # the least that a token was seen in training, for each band


class Run:
    """``method`` is a name, and may go on with ":centred" or with the table's ":eps=1e-5"."""

    def __init__(self, method, lr, seed):
        name, _, self.cure = method.partition(":")
        self.lr, self.done = lr, 0
        torch.manual_seed(seed)
        dropout = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
        sizes = {"n_embd": 64, "n_layer": 2, "n_head": 2, "n_positions": tuning.LENGTH}
        config = transformers.GPT2Config(use_cache=False, **sizes, **dropout)
        self.model = transformers.GPT2LMHeadModel(config)
        if METHODS[name] is not None:
            lib.patch(self.model, **METHODS[name])
        self.table = self.model.lm_head.weight
        eps = float(self.cure.removeprefix("eps=")) if self.cure.startswith("eps=") else 1e-8
        others = [each for each in self.model.parameters() if each is not self.table]
        groups = {"params": others}, {"params": [self.table], "eps": eps}
        self.optimizer = torch.optim.AdamW(groups, lr, (0.9, 0.95), fused=True)
        rows = tuning.addresses(TASK, "train")
        order = torch.randperm(len(rows), generator=tuning.seeded(seed))
        self.batches = rows[order[: STEPS * SEQUENCES]].view(STEPS, SEQUENCES, -1)

    def step(self):
        for group in self.optimizer.param_groups:
            group["lr"] = self.lr * min(
                (self.done + 1) / WARMUP, (STEPS - self.done) / (STEPS - WARMUP)
            )
        tokens = self.batches[self.done]
        self.model.train()(tokens, labels=tokens).loss.backward()
        torch.nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
        self.optimizer.step()
        self.optimizer.zero_grad()
        if self.cure == "centred":
            self.table.data -= self.table.data.mean(0)
        self.done += 1

    @torch.no_grad()
    def evaluate(self, split):
        """The perplexity, and for each band of targets its share of them and its mean loss."""
        rows = tuning.addresses(TASK, split)
        hidden = torch.cat([self.model.eval().transformer(x)[0][:, :-1] for x in rows.split(32)])
        losses = lib.functional.exact_cross_entropy(
            hidden, self.table, rows[:, 1:], reduction="none"
        )
        seen = self.batches.flatten().bincount(minlength=len(self.table))[rows[:, 1:]]
        bands = torch.bucketize(seen, torch.tensor(BANDS), right=True) - 1
        of_bands = [losses[bands == band] for band in range(len(BANDS))]
        return {
            "perplexity": math.exp(min(700, losses.double().mean().nan_to_num(700))),
            "shares": [round(len(each) / losses.numel(), 4) for each in of_bands],
            "losses": [round(float(each.mean()), 4) for each in of_bands],
        }
