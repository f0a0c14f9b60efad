"""The study on Linux identifiers. It can stop at any time, and goes on where it was."""

import argparse
import functools
import multiprocessing
import sys
from pathlib import Path
from typing import NamedTuple

import torch
from filelock import FileLock

from sampled_softmax.harness import machine
from sampled_softmax.harness.training import search

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from study import SEEDS, Results, add_folders, best_rate, searched  # noqa: E402
from timing import timed_in_turns  # noqa: E402
from training import EPOCHS, USUAL_EPS, Run, load, parts  # noqa: E402

RATES = 0.01, 0.02, 0.04
SHARED = 512, 1024, 2048, 4096, 8192, 16_384, 32_768
SIZES = {"tensorflow": SHARED, "default": SHARED, "thinned": SHARED, "indexed": (32, 128, 512)}
TUNED_AT = dict.fromkeys(SIZES, (4096, 16_384)) | {"indexed": (128,)}
METHODS = ["full", *(f"{name}:{m}" for name, sizes in SIZES.items() for m in sizes)]
METHODS += ["thinned:16384:8", "thinned:16384:128"]
COMPARED = "tensorflow", "default", "thinned"
REPEATED = [f"{name}:{m}" for name in COMPARED for m in (4096, 8192, 16_384)]
# A thinned step costs about as much as an unthinned one with half the candidates.
LONGER = [
    method
    for m in (2048, 4096, 8192)
    for method in (f"tensorflow:{m}", f"default:{m}", f"thinned:{2 * m}")
]
# Beside the full softmax, each method gets the same search for its rate and its eps.
SEARCHED = "full", "thinned:16384", "thinned:16384:128", "default:16384", "tensorflow:16384"
# A search can stop early by one seed's noise, so k = 32 also takes the optimizer of k = 128.
# Each row is a method, and the method whose best optimizer it takes.
BESIDE = [*((method, method) for method in SEARCHED), ("thinned:16384", "thinned:16384:128")]
START = search.Setting(lr=0.08, eps=USUAL_EPS)


class Setting(NamedTuple):
    """A row of the study's tables."""

    method: str
    seeds: tuple = SEEDS[:1]
    epochs: int = EPOCHS
    lr: float | None = None  # in place of the tuned one


SETTINGS = [
    *(Setting(method, SEEDS if method in REPEATED else SEEDS[:1]) for method in METHODS[1:]),
    Setting("default:16384", SEEDS, lr=0.04),  # nearly ties with the tuned rate on validation
    *(Setting(method, epochs=2 * EPOCHS) for method in LONGER),
]


def trained(args, results, method, lr, seed, epochs=EPOCHS, eps=USUAL_EPS):
    name = f"{method.replace(':', '-')}-lr{lr:g}{f'-eps{eps:g}' * (eps != USUAL_EPS)}-seed{seed}"
    checkpoint = args.out / (name + f"-epochs{epochs}" * (epochs != EPOCHS) + ".pt")

    def measure():
        torch.set_num_threads(args.threads)
        run = Run(data := load(args.data), method, lr, seed, epochs, eps, args.device)
        run.finish(checkpoint)
        scores = {split: run.evaluate(split) for split in ("valid", "test")}
        print(checkpoint.stem, scores["valid"], flush=True)
        sizes = data.describe() | {"steps": run.done}
        found = {"method": method, "lr": lr, "seed": seed, **scores, "data": sizes}
        return found | {"hardware": machine.describe(args.device)["hardware"]}

    if results.read_only:
        return results.kept(checkpoint.stem)
    args.out.mkdir(parents=True, exist_ok=True)
    with FileLock(checkpoint.with_suffix(".lock")):  # another job may want the same run
        run = results.kept(checkpoint.stem, measure)
        checkpoint.unlink(missing_ok=True)
    return run


def tuned(args, results, name, m):
    """Validation HR@10 at each rate, negated, since the search takes the least.

    At a method's second size, the search starts from the best rate of its first.
    """
    first = TUNED_AT[name][0]
    rates = RATES if m == first else [best_rate(tuned(args, results, name, first))]
    return searched(lambda lr: -trained(args, results, f"{name}:{m}", lr, 0)["valid"]["hr"], rates)


def run_of(args, results, setting, seed):
    """At the setting's rate, or that of the next size up that was tuned, or of the largest."""
    method = setting.method
    name, m, _ = parts(method)
    size = next((size for size in TUNED_AT[name] if size >= m), TUNED_AT[name][-1])
    lr = setting.lr or best_rate(tuned(args, results, name, size))
    return trained(args, results, method, lr, seed, setting.epochs)


def search_scores(args, results, method):
    """Validation HR@10 at each setting of the search, negated.

    The runs are whole, since the best setting of a shorter run does worse over a whole one.
    """

    def score(setting):
        return -trained(args, results, method, setting.lr, 0, eps=setting.eps)["valid"]["hr"]

    return search.search(score, START)


def at_the_best(args, results, method, searched_for):
    lr, eps = search.best(search_scores(args, results, searched_for))
    return [trained(args, results, method, lr, seed, eps=eps) for seed in SEEDS]


def timed(args):
    """Whole training steps, on all threads or on the device."""

    def stepper(method):
        run = Run(load(args.data), method, RATES[1], 0, device=args.device)
        return lambda steps: [run.step() for _ in range(steps // fewer(method))]

    def fewer(method):
        return 20 if method == "full" and args.device.type == "cpu" else 1

    steppers = {method: stepper(method) for method in args.methods}
    result = timed_in_turns(steppers, 20, 5, warmup=100, device=args.device)
    seconds = {method: fewer(method) * each for method, each in result["step_seconds"].items()}
    return result | {"step_seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phase", choices=["train", "time"])
    parser.add_argument("data", type=Path, help="the file that prepare.py wrote")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time")
    parser.add_argument("--threads", type=int, default=1, help="for each run")
    parser.add_argument("--device", type=torch.device, default="cpu")
    add_folders(parser, "linux")
    args = parser.parse_args()
    results = Results(args.results)
    if args.phase == "time":
        name = "time" if args.device.type == "cpu" else f"time-{args.device.type}"
        results.kept(name, functools.partial(timed, args))
        return
    chosen = [setting for setting in SETTINGS if setting.method in args.methods]
    jobs = [(setting, seed) for seed in args.seeds for setting in chosen if seed in setting.seeds]
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        pool.starmap(functools.partial(run_of, args, results), jobs, chunksize=1)
        rows = [row for row in BESIDE if set(row) <= set(args.methods)]
        pool.starmap(functools.partial(at_the_best, args, results), rows, chunksize=1)


if __name__ == "__main__":
    main()
