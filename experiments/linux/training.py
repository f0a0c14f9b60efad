"""The study's data, its model, and one run, which can be stopped at any time and resumed."""

import collections
import functools
import time
from typing import NamedTuple

import torch
from torch import nn

import sampled_softmax as lib

WIDTH, CONTEXT, TEMPERATURE, ROWS, EPOCHS = 32, 3, 1 / 20, 2048, 2
USUAL_EPS = 1e-8
HELD_OUT = 20_000  # positions, for validation and again for the test
CHECKPOINT_SECONDS = 120


class Catalogue(NamedTuple):
    source: str
    users: int
    size: int
    items: torch.Tensor  # every user's, end to end
    splits: dict  # positions in `items`, each with CONTEXT of its user's items before it

    def batch(self, positions):
        before = torch.arange(CONTEXT, 0, -1, device=positions.device)
        return self.items[positions[:, None] - before], self.items[positions]

    def to(self, device):
        splits = {name: positions.to(device) for name, positions in self.splits.items()}
        return self._replace(items=self.items.to(device), splits=splits)

    def describe(self):
        sizes = {"users": self.users, "items": self.size, "interactions": len(self.items)}
        return {"source": self.source, **sizes}


@functools.cache
def load(path):
    """Ids fall with the training counts, which TensorFlow's recipe needs and the others ignore."""
    ids, lengths, items = {}, collections.Counter(), []
    with path.open() as file:
        source = file.readline().strip("# \n")
        for user, item in map(str.split, file):
            lengths[user] += 1
            items.append(ids.setdefault(item, len(ids)))
    items = torch.tensor(items)
    places = torch.cat([torch.arange(length) for length in lengths.values()])
    positions = (places >= CONTEXT).nonzero()[:, 0]
    positions = positions[torch.randperm(len(positions), generator=seeded(0))]
    parts = positions.tensor_split([HELD_OUT, 2 * HELD_OUT])
    splits = dict(zip(("valid", "test", "train"), parts, strict=True))
    counts = items[splits["train"]].bincount(minlength=len(ids))
    ranks = counts.argsort(descending=True, stable=True).argsort()
    return Catalogue(source, len(lengths), len(ids), ranks[items], splits)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def parts(method):
    """The name, m and k of "full", NAME:m or thinned:m:k. A size that is not given is None."""
    name, *sizes = method.split(":")
    m, k, *_ = *map(int, sizes), None, None
    return name, m, k


class Model(nn.Module):
    """One linear map from the items before a position, and cosine logits over a tied table."""

    def __init__(self, method, size):
        super().__init__()
        name, m, k = parts(method)
        options = {
            "full": dict,
            "default": dict,
            "thinned": lambda: {"gradient_samples": k or 32},
            "indexed": lambda: {"proposal": lib.Indexed(size, WIDTH)},
            "tensorflow": lambda: {
                "proposal": lib.LogUniform(size),
                "sampling": "unique",
                "groups": 1,
            },
        }[name]()
        self.exact = name == "full"
        self.items = nn.Embedding(size, WIDTH, sparse=not self.exact)
        nn.init.normal_(self.items.weight, std=0.1)
        self.mix = nn.Linear(CONTEXT * WIDTH, WIDTH)
        scoring = {"bias": False, "normalize": True, "temperature": TEMPERATURE}
        self.head = lib.SampledSoftmax(WIDTH, size, m or 1, sparse=True, **scoring, **options)
        self.head.weight = self.items.weight
        self.head.train(not self.exact)  # in eval() its loss is the full softmax's

    def forward(self, context):
        return self.mix(self.items(context).flatten(1))


class Run:
    def __init__(self, data, method, lr, seed, epochs=EPOCHS, eps=USUAL_EPS, device="cpu"):
        """A seed gives the same first weights and the same batches on any device."""
        torch.manual_seed(seed)
        self.data, self.lr, self.done = data.to(device), lr, 0
        self.model = Model(method, data.size).to(device)
        table = {"params": [self.model.items.weight], "eps": eps}
        others = {"params": self.model.mix.parameters()}
        # Without momentum, dense and sparse gradients get the same rule.
        self.optimizer = lib.optim.RowAdam([table, others], betas=(0.0, 0.999))
        train, order = data.splits["train"], seeded(seed)
        self.batches = []
        for _ in range(epochs):
            self.batches += (
                train[torch.randperm(len(train), generator=order)].to(device).split(ROWS)
            )

    def step(self):
        for group in self.optimizer.param_groups:
            group["lr"] = self.lr * (1 - self.done / len(self.batches))
        context, target = self.data.batch(self.batches[self.done])
        self.optimizer.zero_grad()
        self.model.head(self.model(context), target).backward()
        self.optimizer.step()
        self.done += 1

    def finish(self, checkpoint):
        if checkpoint.exists():
            state = torch.load(checkpoint)
            self.model.load_state_dict(state["model"])
            self.optimizer.load_state_dict(state["optimizer"])
            torch.set_rng_state(state["generator"])
            self.done = state["done"]
        saved = time.monotonic()
        while self.done < len(self.batches):
            self.step()
            if time.monotonic() > saved + CHECKPOINT_SECONDS:
                self.save(checkpoint)
                saved = time.monotonic()

    def save(self, checkpoint):
        state = {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}
        state |= {"generator": torch.get_rng_state(), "done": self.done}
        checkpoint.parent.mkdir(parents=True, exist_ok=True)
        torch.save(state, partial := checkpoint.with_suffix(".partial"))
        partial.replace(checkpoint)

    @torch.no_grad()
    def evaluate(self, split):
        context, target = self.data.batch(self.data.splits[split])
        rank = self.model.head.rank(self.model(context), target)
        hit, gain = (rank < 10).double(), (rank < 10) / torch.log2(rank + 2.0)
        return {"hr": float(hit.mean()), "ndcg": float(gain.mean())}
