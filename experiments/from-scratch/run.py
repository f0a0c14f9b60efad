"""The study on training from scratch. A run that has finished is not repeated."""

import argparse
import functools
import multiprocessing
import statistics
import sys
import warnings
from pathlib import Path

import torch

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from study import SEEDS, Results, add_folders, best_rate, row, searched  # noqa: E402
from timing import timed_in_turns  # noqa: E402
from training import STEPS, Run  # noqa: E402

RATES = 0.003, 0.006, 0.012
EPSILONS = "1e-5", "1e-4", "1e-3"
PLAIN = ["patch", "auto", "exact", "own"]
CURED = "patch", "auto", "exact"  # each is also given its own eps
METHODS = [*PLAIN, *(f"{name}:eps" for name in CURED)]


def trained(results, method, lr, seed):
    def measure():
        torch.set_num_threads(1)
        warnings.filterwarnings("error", "sampled_softmax.patch")
        run = Run(method, lr, seed)
        for _ in range(STEPS):
            run.step()
        scores = {split: run.evaluate(split) for split in ("valid", "test")}
        print(method, lr, seed, scores["valid"], flush=True)
        return scores

    return results.kept(f"{method}/lr{lr:g}/seed{seed}", measure)


def trial(results, method, lr=RATES[1]):
    return trained(results, method, lr, 0)["valid"]


def with_eps(results, method):
    """The method, where a bare ":eps" is given its best value."""
    name, _, cure = method.partition(":")
    if cure != "eps":
        return method
    best = min(EPSILONS, key=lambda eps: trial(results, f"{name}:eps={eps}")["perplexity"])
    return f"{method}={best}"


def tuned(results, method):
    """The validation perplexity at each rate. The leader gets all seeds, until one leads with all.

    One seed is not enough: the best rate for it can be unstable with another.
    """
    scores, repeated = searched(lambda lr: trial(results, method, lr)["perplexity"], RATES), set()
    while (lr := best_rate(scores)) not in repeated:
        runs = [trained(results, method, lr, seed) for seed in SEEDS]
        scores[lr] = statistics.fmean(run["valid"]["perplexity"] for run in runs)
        repeated.add(lr)
    return scores


def seeds(results, method):
    method = with_eps(results, method)
    lr = best_rate(tuned(results, method))
    return [trained(results, method, lr, seed) for seed in SEEDS]


def timed():
    def stepper(method):
        run = Run(method, RATES[1], 0)
        return lambda steps: [run.step() for _ in range(steps)]

    names = "own", "exact", "patch", "auto"
    return timed_in_turns({name: stepper(name) for name in names}, steps=5, turns=12, warmup=10)


def report(results):
    step = results.kept("time")["step_seconds"]
    methods = [with_eps(results, method) for method in METHODS]
    for method in methods:
        runs, cells = seeds(results, method), []
        for split in ("valid", "test"):
            values = [run[split]["perplexity"] for run in runs]
            cells.append(f"{statistics.fmean(values):.1f} ± {statistics.stdev(values):.1f}")
        cells.append(f"{STEPS * step[method.partition(':')[0]]:.0f}")
        row(f"`{method}`", best_rate(tuned(results, method)), *cells)
    row("Share of the targets", "", *(f"{x:.1%}" for x in trial(results, "exact")["shares"]))
    for name in CURED:
        cures = [":centred"] * (name == "exact") + [f":eps={eps}" for eps in EPSILONS]
        for method in (name + cure for cure in ("", *cures)):
            run = trial(results, method)
            row(f"`{method}`", f"{run['perplexity']:.1f}", *(f"{x:.2f}" for x in run["losses"]))
    for method in methods:
        row(f"`{method}`", *(f"{lr:g}: {x:.1f}" for lr, x in tuned(results, method).items()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phase", choices=["train", "time", "report"])
    parser.add_argument("--only", nargs="+", default=METHODS, help="methods to train")
    parser.add_argument("--jobs", type=int, default=2, help="one-thread runs at a time")
    add_folders(parser, "from-scratch")
    args = parser.parse_args()
    results = Results(args.results, read_only=args.phase == "report")
    if args.phase == "train":
        with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
            pool.map(functools.partial(seeds, results), args.only, chunksize=1)
        trial(results, "exact:centred")
    elif args.phase == "time":
        results.kept("time", timed)
    else:
        report(results)


if __name__ == "__main__":
    main()
