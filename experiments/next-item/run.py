"""The next-item study. Finished runs are kept in results.jsonl, so it can stop and resume."""

import argparse
import collections
import functools
import multiprocessing
import sys
from pathlib import Path

import torch

import sampled_softmax as lib
from sampled_softmax.harness.training.search import Setting, best, search

HERE = Path(__file__).resolve().parent
sys.path[:0] = str(HERE.parent), str(HERE.parents[1] / "examples")
import next_item as example  # noqa: E402
from study import SEEDS, Results  # noqa: E402
from timing import timed_in_turns  # noqa: E402

DATA = "beauty", "video-games"
SAMPLED = ("indexed", "default", "tensorflow", "uniform", "adaptive")
METHODS = ["full", *(f"{name}:{m}" for m in (128, 512, 32) for name in SAMPLED)]
METHODS += ["indexed:64", "default:4096", "tensorflow:4096", "uniform:3000"]
GROUPED = [f"default:{m},groups={g}" for m in (128, 512) for g in (1, 4, 16, 64)]  # on Beauty only
PAIRS = [f"{name}:{m}" for m in (32, 128, 512, 4096) for name in ("default", "thinned")]
PAIRS += ["thinned:8192"]  # which takes about as long as default:4096
THINNED = [method for method in PAIRS if method not in METHODS]  # on Beauty only
EXCLUDING = ["excluding:4096"]  # on Beauty only, and not timed
PUBLISHED = Setting(lr=0.001, eps=1e-8)
START = Setting(lr=0.0005, eps=1e-6)  # of every search
# Of a run at any other setting. Without a limit, a search would buy its gains with time.
MOST_EPOCHS = 15
TUNED = ["full", "default:4096", "tensorflow:4096", "uniform:3000", "default:512", "indexed:128"]


class Full(lib.SampledSoftmax):
    def forward(self, input, target, exclude=None):
        return lib.functional.exact_cross_entropy(input, self.weight, target, exclude=exclude)


def run_name(data, method, seed, setting=PUBLISHED):
    optimizer = "" if setting == PUBLISHED else f"-lr{setting.lr:g}-eps{setting.eps:g}"
    return f"{data}/{method.replace(':', '-')}{optimizer}-seed{seed}"


def build(method, size):
    """``method`` is NAME:m, and may go on with whole-number options, as in default:512,groups=8."""
    if method == "full":
        return example.SASRec(Full(example.WIDTH, size, bias=False))
    name, _, rest = method.partition(":")
    m, *changes = rest.split(",")
    changes = {key: int(value) for key, value in (each.split("=") for each in changes)}
    index = {key: changes.pop(key) for key in ("cells", "row_samples") if key in changes}
    options = {
        # A correction that is the same for all items cancels, so this is the uncorrected loss.
        "uniform": lambda: {"proposal": lib.Uniform(size), "sampling": "iid"},
        "tensorflow": lambda: {"proposal": lib.LogUniform(size), "sampling": "unique", "groups": 1},
        "default": dict,
        "excluding": dict,
        "thinned": lambda: {"gradient_samples": 32},
        "adaptive": lambda: {"proposal": lib.Adaptive(size, example.WIDTH)},
        "indexed": lambda: {"proposal": lib.Indexed(size, example.WIDTH, **index)},
    }[name]() | changes
    head = lib.SampledSoftmax(example.WIDTH, size, int(m), bias=False, sparse=True, **options)
    return example.SASRec(head)


def load(folder, data):
    """Ids fall with the training counts, which TensorFlow's recipe needs and the others ignore."""
    histories, names = example.read(folder / f"{data}.txt")
    counts = collections.Counter(item for history in histories for item in history[:-2])
    ids = {old: new for new, old in enumerate(sorted(range(len(names)), key=lambda c: -counts[c]))}
    return [[ids[item] for item in history] for history in histories], len(names)


def train(folder, data, method, seed, setting):
    torch.set_num_threads(1)
    histories, size = load(folder, data)
    torch.manual_seed(seed)
    model = build(method, size)
    excludes = method.startswith("excluding")
    options = {} if setting == PUBLISHED else {"epochs": MOST_EPOCHS, **setting._asdict()}
    history = list(example.fit(model, histories, excludes=excludes, **options))
    held_out = [each for each in histories if len(each) > 2]
    result = {"method": method, "seed": seed, **setting._asdict()}
    result["best_epoch"] = max(history, key=lambda record: record["ndcg"])["epoch"]
    result["valid"] = example.evaluate(model, [each[:-1] for each in held_out])
    result["test"] = example.evaluate(model, held_out)
    result["valid_ndcg_by_epoch"] = [round(record["ndcg"], 5) for record in history]
    print(data, method, seed, setting, result["best_epoch"], result["valid"], flush=True)
    return result


def trained(results, folder, data, method, seed, setting=PUBLISHED):
    measure = functools.partial(train, folder, data, method, seed, setting)
    return results.kept(run_name(data, method, seed, setting), measure)


def tuned(results, folder, data, method):
    """Validation NDCG@10 at each setting, negated, since the search takes the least."""

    def score(setting):
        return -trained(results, folder, data, method, 0, setting)["valid"]["ndcg"]

    return search(score, START)


def at_its_best(results, folder, data, method):
    setting = best(tuned(results, folder, data, method))
    return [trained(results, folder, data, method, seed, setting) for seed in SEEDS]


def timed(folder, data, methods):
    """Whole training steps, on all threads."""
    histories, size = load(folder, data)
    training = [each[:-2] for each in histories if len(each) > 3]

    def stepper(method):
        model = build(method, size)
        optimizer = lib.optim.RowAdam(model.parameters())

        def run(steps):
            users = torch.randint(len(training), (steps * example.USERS,)).tolist()
            example.train_epoch(model, optimizer, [training[user] for user in users])

        return run

    result = timed_in_turns({method: stepper(method) for method in methods}, steps=20, turns=10)
    return result | {"epoch_steps": len(training) / example.USERS}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phase", choices=["train", "tune", "time"])
    parser.add_argument("data", type=Path, help="the folder with beauty.txt and video-games.txt")
    parser.add_argument("--sets", nargs="+", default=DATA)
    parser.add_argument("--methods", nargs="+", default=METHODS + GROUPED + THINNED + EXCLUDING)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--jobs", type=int, default=2, help="one-thread runs at a time")
    parser.add_argument("--results", type=Path, default=HERE, help="the folder of results.jsonl")
    args = parser.parse_args()
    results = Results(args.results)
    methods = {
        data: [
            method
            for method in args.methods
            if data == "beauty" or method not in GROUPED + THINNED + EXCLUDING
        ]
        for data in args.sets
    }
    if args.phase == "time":
        for data in args.sets:
            others = [method for method in methods[data] if method not in THINNED + EXCLUDING]
            results.kept(f"{data}-time", functools.partial(timed, args.data, data, others))
        if "beauty" in args.sets:
            results.kept(
                "beauty-thinned-time", functools.partial(timed, args.data, "beauty", PAIRS)
            )
        return
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        pairs = [(data, method) for data in args.sets for method in methods[data]]
        if args.phase == "tune":
            jobs = [(data, method) for data, method in pairs if method in TUNED]
            pool.starmap(functools.partial(at_its_best, results, args.data), jobs, chunksize=1)
        else:
            jobs = [(data, method, seed) for data, method in pairs for seed in args.seeds]
            pool.starmap(functools.partial(trained, results, args.data), jobs, chunksize=1)


if __name__ == "__main__":
    main()
