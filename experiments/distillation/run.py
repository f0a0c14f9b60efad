"""The study of distillation. A run that has finished is not repeated."""

import argparse
import functools
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from sampled_softmax.harness import machine

HERE = Path(__file__).resolve().parent
sys.path.insert(1, str(HERE.parent))
import function  # noqa: E402
import training  # noqa: E402
from study import SEEDS, Results, best_rate, in_own_process, row, searched, speed_up  # noqa: E402

METHODS = "trl", "patch"
RATES = 1e-5, 2e-5, 4e-5  # that start a search
TURNS = 3


def kept(results, name, measure, *arguments):
    def on_this_machine():
        return machine.describe(torch.device("cpu")) | in_own_process(measure, *arguments)

    return results.kept(name, on_this_machine)


def trained(results, method, seed, lr):
    return kept(results, f"train/{method}/lr{lr:g}/seed{seed}", training.train, method, seed, lr)


def tuned(results, method):
    """The divergence that the trainer lowers, on the validation text, at each rate."""
    return searched(lambda lr: trained(results, method, 0, lr)["valid"]["reverse_kl"], RATES)


def at_its_best(results, method):
    return [trained(results, method, seed, best_rate(tuned(results, method))) for seed in SEEDS]


def on_the_same_text(results, seed):
    lr = best_rate(tuned(results, "patch"))
    name = f"same-text/lr{lr:g}/seed{seed}"
    return kept(results, name, training.train_on_the_same_text, seed, lr)


def time_function(d, classes, beta):
    """Only the chunk size that was fastest in the first turn goes on."""
    steps = function.contenders(d, classes, beta)
    turns = {name: [] for name in steps}
    for _ in range(TURNS + 1):
        for name, step in steps.items():
            start = time.perf_counter()
            step()
            turns[name].append(time.perf_counter() - start)
        best = min((name for name in turns if "trl" in name), key=lambda name: turns[name][0])
        steps = {name: step for name, step in steps.items() if "trl" not in name or name == best}
    first = {name: each[0] for name, each in turns.items()}
    return {"first_turn": first, "turns": {name: turns[name][1:] for name in steps}}


def time_steps():
    return {"turns": training.time_steps(12)}


def of_function(results):
    for d, classes in function.SHAPES:
        for beta in function.BETAS:
            shape = d, classes, beta
            name = f"function/{classes}/{beta}"
            run = kept(results, f"{name}/time", time_function, *shape)
            turns = run["turns"]
            (trl,) = (each for each in turns if "trl" in each)
            floor = min(function.PRODUCTS, key=lambda each: statistics.median(turns[each]))
            peaks = [
                kept(results, f"{name}/memory/{each}", function.peak_megabytes, each, *shape)
                for each in ("ours", trl)
            ]
            row(
                f"{classes:,}",
                beta,
                *(f"{statistics.median(turns[each]):.2f}" for each in ("ours", trl)),
                trl,
                speed_up(turns[trl], turns["ours"]),
                f"{run['first_turn']['trl:32768']:.1f}",
                f"{statistics.median(turns['ours, exact gradient']):.2f}",
                f"{speed_up(turns['ours'], turns[floor])} ({floor})",
                *(f"{each['peak_mb']:,.0f}" for each in peaks),
            )
    turns = kept(results, "steps", time_steps)["turns"]
    row(*(f"{statistics.median(x):.2f} s" for x in turns.values()), speed_up(*turns.values()))


def report(results):
    def scores(runs):
        for name, form in (("reverse_kl", ".4f"), ("forward_kl", ".4f"), ("perplexity", ".2f")):
            values = [run["test"][name] for run in runs]
            spread = f" ± {statistics.stdev(values):{form}}" if len(runs) > 1 else ""
            yield f"{statistics.fmean(values):{form}}{spread}"

    before = kept(results, "before", training.before)
    row("Before", *scores([before]))
    for method in METHODS:
        row(method, *scores(at_its_best(results, method)))
    for method in METHODS:
        row(method, *(f"{lr:g}: {kl:.4f}" for lr, kl in tuned(results, method).items()))
    for method in METHODS:
        row(method, *(f"{run['test']['reverse_kl']:.4f}" for run in at_its_best(results, method)))
    print("On the same text")
    pairs = [on_the_same_text(results, seed) for seed in SEEDS]
    for method in METHODS:
        row(method, *scores([pair[method] for pair in pairs]))
    row("Before", *(f"{value:.4f}" for value in before["test"].values()))
    for seed, pair in zip(SEEDS, pairs, strict=True):
        for method in METHODS:
            row(seed, method, *(f"{value:.4f}" for value in pair[method]["test"].values()))
    for label, run in (("Before", before), ("After", at_its_best(results, "patch")[0])):
        row(label, *(f"{statistics.fmean(each):.2g}" for each in run["errors"].values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phase", choices=["train", "time", "report"])
    parser.add_argument("--results", type=Path, default=HERE, help="the folder of results.jsonl")
    args = parser.parse_args()
    results = Results(args.results, read_only=args.phase == "report")
    if args.phase == "train":
        kept(results, "before", training.before)
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(functools.partial(at_its_best, results), METHODS))
            list(pool.map(functools.partial(on_the_same_text, results), SEEDS))
    elif args.phase == "time":
        of_function(results)
    else:
        report(results)


if __name__ == "__main__":
    main()
