"""What the stored samples hold. Run in a sample's folder with its commit on the path, it made them.

The sharded layers' needed ``torchrun --nproc-per-node 2``.
"""

import os
import signal
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from own_model import Tied
from own_proposal import Recent

import sampled_softmax as lib
from sampled_softmax import Adaptive, LogUniform, SampledSoftmax, Unigram
from sampled_softmax.distributed import ShardedSampledSoftmax
from sampled_softmax.functional import Batch, Candidates, Classes
from sampled_softmax.optim import RowAdam

DATA = Path(__file__).parents[1] / "data"
FIRST, SECOND = DATA / "format-1", DATA / "format-1-d37cf14"  # the first is commit 324ad7b's
THIRD, FOURTH = DATA / "format-1-e8b4c7b", DATA / "format-1-1c721c9"
COSINE = {"normalize": True, "softcap": 9.0, "temperature": 0.2}
PADDED = {"excluded": [0, 19], "ignore_index": 0}
LAYERS = {
    "dense": lambda: {},
    "sparse": lambda: {"sparse": True, "temperature": 0.5},
    "adaptive": lambda: {"proposal": Adaptive(20, 3, clusters=2), "sparse": True},
    "unigram": lambda: {"proposal": Unigram(range(20)), "class_weight": torch.linspace(1, 2, 20)},
    "log-uniform": lambda: {"proposal": LogUniform(20), "bias": False, "estimator": "css"},
    "own": lambda: {"proposal": Recent(20)},
    "bfloat16": lambda: {"dtype": torch.bfloat16},
}
LATER_LAYERS = {
    "indexed": lambda: {"proposal": lib.Indexed(20, 3, 4), "sparse": True, **COSINE, **PADDED},
    "excluded": lambda: {"label_smoothing": 0.1, **PADDED},
    "resized": lambda: {"proposal": lib.Indexed(20, 3, 4), "class_weight": torch.ones(20)},
}
PATCHES = {
    "model": lambda: lib.patch(Tied(), 6),
    "unused": lambda: lib.patch(Tied(), 6, gradient_samples=2),
    "own": lambda: lib.patch(Tied(), 6, proposal=Recent(20), estimator="logq", groups=2),
    "exact": lambda: lib.patch(Tied()),
    "linear": lambda: (model := Tied(), lib.patch(model.head, 6, sampling="bernoulli"))[0],
}
LATER_PATCHES = {"large": lambda: lib.patch(Tied(16_384))}  # the fewest classes that were sampled
SHARDED = {FIRST: {}, SECOND: PADDED}
RUN = "compare --data text.txt --width 2 --num-samples 3 --batch-size 2 --sequence-length 4"
RUN += " --steps 12 --evals 2 --methods full default --threads 1"


def build(name):
    head = SampledSoftmax(3, 20, 6, groups=2, **(LAYERS | LATER_LAYERS)[name]())
    return head, RowAdam(head.parameters(), 0.05, rowwise=name == "adaptive")


def train(head, optimizer, steps):
    torch.manual_seed(steps)
    for _ in range(steps):
        optimizer.zero_grad()
        input, target = torch.randn(8, 3).to(head.weight.dtype), torch.randint(20, (8,))
        head(input, target % 19 if head.ignore_index == 0 else target).backward()
        optimizer.step()
    optimizer.zero_grad()
    return head.weight.detach().clone()


def records():
    ids, ones = torch.arange(2), torch.ones(2, 2)
    return Batch(ones, ids, ids > 0), Candidates(ids, ones[0]), Classes(ones, None, 0.5)


def make_layers(names):
    torch.save(records(), "records.pickle")
    for name in names:
        head, optimizer = build(name)
        train(head, optimizer, 9)
        if name == "resized":
            head.resize(25, optimizer)
        torch.save({"head": head.state_dict(), "optimizer": optimizer.state_dict()}, f"{name}.pt")
        torch.save((head, optimizer), f"{name}.pickle")
        torch.save(train(head, optimizer, 5), f"{name}.later.pt")


def tune(model, steps):
    torch.manual_seed(steps)
    optimizer = torch.optim.SGD(model.parameters(), 0.5)
    for tokens in torch.randint(20, (steps, 9)):
        model(tokens[:-1], tokens[1:]).backward()
        optimizer.step()
        optimizer.zero_grad()
    return model.head.weight.detach().clone()


def make_patches(patches):
    for name, make in patches.items():
        tune(model := make(), 0 if name in ("unused", "large") else 9)
        torch.save(model, f"patched-{name}.pickle")
        torch.save(tune(model, 5), f"patched-{name}.later.pt")


def make_runs():
    """These modules have since moved."""
    from sampled_softmax.harness.trainer import Trainer

    from sampled_softmax.harness.cli import main

    main([*RUN.split(), "--out", "unbroken"])
    step = Trainer.step

    def interrupted(trainer):
        if (trainer.method.name, trainer.steps) == ("default", 6):
            os.kill(os.getpid(), signal.SIGTERM)
        return step(trainer)

    Trainer.step = interrupted
    main([*RUN.split(), "--out", "interrupted"])


def build_shard(sample):
    head = ShardedSampledSoftmax(3, 20, 6, sparse=True, estimator="css", **SHARDED[sample])
    return head, RowAdam(head.parameters(), 0.05)


def make_shards():
    dist.init_process_group("gloo")
    head, optimizer = build_shard(Path.cwd())
    train(head, optimizer, 9)
    # That method is gone. It gave the "state" of what get_optimizer_state_dict gives.
    state = {"head": head.state_dict(), "optimizer": head.optimizer_state(optimizer)}
    dcp.save(state, checkpoint_id="sharded")
    torch.save((head, optimizer), f"shard{dist.get_rank()}.pickle")
    torch.save(train(head, optimizer, 5), f"shard{dist.get_rank()}.later.pt")


if __name__ == "__main__" and "RANK" in os.environ:
    make_shards()
elif __name__ == "__main__" and Path.cwd() == FIRST:
    make_layers(LAYERS)
    make_runs()
elif __name__ == "__main__" and Path.cwd() == THIRD:
    make_patches(PATCHES)
elif __name__ == "__main__" and Path.cwd() == FOURTH:
    make_layers(LAYERS | LATER_LAYERS)
    make_patches(PATCHES | LATER_PATCHES)
elif __name__ == "__main__":
    make_layers(LAYERS | LATER_LAYERS)
