"""The next-item study. A finished run is kept in results/, so it can be stopped and resumed."""

import argparse
import collections
import json
import multiprocessing
import statistics
import sys
import time
from pathlib import Path

import torch

import sampled_softmax as lib
from sampled_softmax.harness import machine

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1] / "examples"))
import next_item as example  # noqa: E402

DATA, SEEDS = ("beauty", "video-games"), (0, 1, 2)
SAMPLED = ("indexed", "default", "tensorflow", "uniform", "adaptive")
METHODS = ["full", *(f"{name}:{m}" for m in (128, 512, 32) for name in SAMPLED)]
METHODS += ["indexed:64", "default:4096", "uniform:3000"]
GROUPED = [f"default:{m},groups={g}" for m in (128, 512) for g in (1, 4, 16, 64)]  # on Beauty only


class Full(lib.SampledSoftmax):
    def forward(self, input, target):
        return lib.functional.exact_cross_entropy(input, self.weight, target)


def build(method, size):
    """``method`` is NAME:m, and may go on with whole-number options, as in default:512,groups=8."""
    if method == "full":
        return example.SASRec(Full(example.WIDTH, size, bias=False))
    name, _, rest = method.partition(":")
    m, *changes = rest.split(",")
    changes = {key: int(value) for key, value in (each.split("=") for each in changes)}
    own = {key: changes.pop(key) for key in ("cells", "row_samples") if key in changes}
    options = {
        # A correction that is the same for all items cancels, so this is the uncorrected loss.
        "uniform": lambda: {"proposal": lib.Uniform(size), "sampling": "iid"},
        "tensorflow": lambda: {"proposal": lib.LogUniform(size), "sampling": "unique", "groups": 1},
        "default": dict,
        "adaptive": lambda: {"proposal": lib.Adaptive(size, example.WIDTH)},
        "indexed": lambda: {"proposal": lib.Indexed(size, example.WIDTH, **own)},
    }[name]() | changes
    head = lib.SampledSoftmax(example.WIDTH, size, int(m), bias=False, sparse=True, **options)
    return example.SASRec(head)


def load(folder, data):
    """Ids fall with the training counts, which TensorFlow's recipe needs and the others ignore."""
    histories, names = example.read(folder / f"{data}.txt")
    counts = collections.Counter(item for history in histories for item in history[:-2])
    ids = {old: new for new, old in enumerate(sorted(range(len(names)), key=lambda c: -counts[c]))}
    return [[ids[item] for item in history] for history in histories], len(names)


def train(job):
    args, data, method, seed = job
    path = args.out / data / f"{method.replace(':', '-')}-seed{seed}.json"
    if path.exists():
        return
    torch.set_num_threads(1)
    histories, size = load(args.data, data)
    torch.manual_seed(seed)
    model = build(method, size)
    history = list(example.fit(model, histories))
    held_out = [each for each in histories if len(each) > 2]
    result = {"format": 1, "method": method, "seed": seed}
    result["best_epoch"] = max(history, key=lambda record: record["ndcg"])["epoch"]
    result["valid"] = example.evaluate(model, [each[:-1] for each in held_out])
    result["test"] = example.evaluate(model, held_out)
    result["valid_ndcg_by_epoch"] = [round(record["ndcg"], 5) for record in history]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(result) + "\n")
    print(data, method, seed, result["best_epoch"], result["valid"], flush=True)


def timed(args, data):
    """Seconds an epoch. After 300 steps each, methods take turns of 20 steps, on all threads."""
    histories, size = load(args.data, data)
    training = [each[:-2] for each in histories if len(each) > 3]
    models = {method: build(method, size) for method in args.methods}
    optimizers = {method: lib.optim.RowAdam(models[method].parameters()) for method in models}
    times = {method: [] for method in models}
    for turn in range(-1, 10):
        for method, model in models.items():
            steps = 20 if turn >= 0 or method == "full" else 300
            users = [training[i] for i in torch.randint(len(training), (steps * example.USERS,))]
            start = time.perf_counter()
            example.train_epoch(model, optimizers[method], users)
            times[method] += [(time.perf_counter() - start) / len(users)] * (turn >= 0)
    seconds = {method: statistics.fmean(each) * len(training) for method, each in times.items()}
    result = {"format": 1, **machine.describe(torch.device("cpu")), "epoch_seconds": seconds}
    (args.out / f"{data}-time.json").write_text(json.dumps(result, indent=1) + "\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phase", choices=["train", "time"])
    parser.add_argument("data", type=Path, help="the folder with beauty.txt and video-games.txt")
    parser.add_argument("--sets", nargs="+", default=DATA)
    parser.add_argument("--methods", nargs="+", default=METHODS + GROUPED)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--jobs", type=int, default=2, help="one-thread runs at a time")
    parser.add_argument("--out", type=Path, default=HERE / "results")
    args = parser.parse_args()
    if args.phase == "time":
        for data in args.sets:
            timed(args, data)
        return
    pairs = [(d, m) for m in args.methods for d in args.sets if d == DATA[0] or m not in GROUPED]
    jobs = [(args, *pair, seed) for pair in pairs for seed in args.seeds]
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        list(pool.imap_unordered(train, jobs))


if __name__ == "__main__":
    main()
