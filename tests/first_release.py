"""What the samples in data/format-1 hold. Run there with commit 324ad7b on the path, it made them.

The sharded layer's needed ``torchrun --nproc-per-node 2``.
"""

import os
import signal

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from own_proposal import Recent

from sampled_softmax import Adaptive, LogUniform, SampledSoftmax, Unigram
from sampled_softmax.distributed import ShardedSampledSoftmax
from sampled_softmax.optim import RowAdam

LAYERS = {
    "dense": lambda: {},
    "sparse": lambda: {"sparse": True, "temperature": 0.5},
    "adaptive": lambda: {"proposal": Adaptive(20, 3, clusters=2), "sparse": True},
    "unigram": lambda: {"proposal": Unigram(range(20)), "class_weight": torch.linspace(1, 2, 20)},
    "log-uniform": lambda: {"proposal": LogUniform(20), "bias": False, "estimator": "css"},
    "own": lambda: {"proposal": Recent(20)},
    "bfloat16": lambda: {"dtype": torch.bfloat16},
}
RUN = "compare --data text.txt --width 2 --num-samples 3 --batch-size 2 --sequence-length 4"
RUN += " --steps 12 --evals 2 --methods full default --threads 1"


def build(name):
    head = SampledSoftmax(3, 20, 6, groups=2, **LAYERS[name]())
    return head, RowAdam(head.parameters(), 0.05, rowwise=name == "adaptive")


def train(head, optimizer, steps):
    torch.manual_seed(steps)
    for _ in range(steps):
        optimizer.zero_grad()
        head(torch.randn(8, 3).to(head.weight.dtype), torch.randint(20, (8,))).backward()
        optimizer.step()
    optimizer.zero_grad()
    return head.weight.detach().clone()


def make_layers():
    for name in LAYERS:
        head, optimizer = build(name)
        train(head, optimizer, 9)
        torch.save({"head": head.state_dict(), "optimizer": optimizer.state_dict()}, f"{name}.pt")
        torch.save((head, optimizer), f"{name}.pickle")
        torch.save(train(head, optimizer, 5), f"{name}.later.pt")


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


def make_shards():
    dist.init_process_group("gloo")
    head = ShardedSampledSoftmax(3, 20, 6, sparse=True, estimator="css")
    optimizer = RowAdam(head.parameters(), 0.05)
    train(head, optimizer, 9)
    state = {"head": head.state_dict(), "optimizer": head.optimizer_state(optimizer)}
    dcp.save(state, checkpoint_id="sharded")
    torch.save((head, optimizer), f"shard{dist.get_rank()}.pickle")
    torch.save(train(head, optimizer, 5), f"shard{dist.get_rank()}.later.pt")


if __name__ == "__main__" and "RANK" in os.environ:
    make_shards()
elif __name__ == "__main__":
    make_layers()
    make_runs()
