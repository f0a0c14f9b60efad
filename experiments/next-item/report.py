"""Print the study's tables from results.jsonl, and draw ndcg.png beside it."""

import argparse
import statistics
import sys
from pathlib import Path

from sampled_softmax.harness.reports import figures
from sampled_softmax.harness.training.search import best

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from run import EXCLUDING, METHODS, PAIRS, TUNED, at_its_best, run_name, tuned  # noqa: E402
from study import SEEDS, Results, row  # noqa: E402

TITLES = {"beauty": "Beauty", "video-games": "Video Games"}
NAMES = ("indexed", "adaptive", "default", "tensorflow", "uniform")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--results", type=Path, default=HERE, help="the folder of results.jsonl")
results = Results(parser.parse_args().results, read_only=True)
trained = {name: run for name, run in results.read().items() if "method" in run}


def mean_and_deviation(values):
    return f"{statistics.fmean(values):.4f} ± {statistics.stdev(values):.4f}".replace("0.", ".")


def at_the_published_setting(data, method):
    stem = run_name(data, method, seed="")
    seeds = {*SEEDS, *(run["seed"] for name, run in trained.items() if name.startswith(stem))}
    return [results.kept(run_name(data, method, seed)) for seed in sorted(seeds)]


class Row:
    """One method's seeds on one data set. Without ``runs``, those at the published setting."""

    def __init__(self, data, method, timing="time", runs=None):
        self.name, _, self.m = method.partition(":")
        self.runs = runs or at_the_published_setting(data, method)
        times = results.kept(f"{data}-{timing}")
        if method not in times["step_seconds"]:
            sys.exit(f"{results.path} has no time for {method} in the run {data}-{timing}")
        self.epoch = times["step_seconds"][method] * times["epoch_steps"]
        self.seconds = self.epoch * statistics.fmean(run["best_epoch"] for run in self.runs)
        self.ndcg, self.spread = self.score("test", "ndcg")

    def score(self, split, metric):
        values = [run[split][metric] for run in self.runs]
        return statistics.fmean(values), statistics.stdev(values)

    def cell(self, split="test"):
        return mean_and_deviation([run[split]["ndcg"] for run in self.runs])

    def cells(self):
        hits = f"{self.score('test', 'hr')[0]:.4f}"[1:]
        return hits, self.cell(), f"{self.epoch:.1f}", f"{self.seconds:.0f}"


def sizes(name):
    """The study's values of m for this method, and any others that were trained."""
    methods = {*METHODS, *(run["method"] for run in trained.values())}
    return sorted(int(m) for each in methods if (m := each.removeprefix(f"{name}:")).isdecimal())


for data, title in TITLES.items():
    print(f"{title}, beside the full softmax")
    rows = {each: Row(data, each, runs=at_its_best(results, None, data, each)) for each in TUNED}
    for method, each in rows.items():
        gap = f"{each.ndcg / rows['full'].ndcg - 1:+.1%}".replace("-", "−") if each.m else ""
        setting = best(tuned(results, None, data, method))
        row(f"`{each.name}`", each.m, *setting, each.cell("valid"), *each.cells(), gap)
    for method in TUNED:
        tried = sorted(tuned(results, None, data, method).items())
        row(f"`{method}`", *(f"{lr:g}, {eps:g}: {-x:.4f}" for (lr, eps), x in tried))

figure, axes = figures.panels(2, 2, sharey="row")
for (data, title), (by_size, by_time) in zip(TITLES.items(), axes, strict=True):
    print(f"{title}, at the published setting")
    for method in ["full", *(f"{name}:{m}" for name in NAMES for m in sizes(name))]:
        each = Row(data, method)
        row(f"`{each.name}`", each.m, *each.cells())
    for name in NAMES:
        rows = [Row(data, f"{name}:{m}") for m in sizes(name)]
        y, errors = [each.ndcg for each in rows], [each.spread for each in rows]
        by_size.errorbar(sizes(name), y, errors, fmt="o-", markersize=4, label=name)
        by_time.errorbar([each.seconds for each in rows], y, errors, fmt="o", markersize=4)
    for panel in (by_size, by_time):
        panel.set(xscale="log", title=title)
        panel.minorticks_off()
    by_size.set_xticks(marks := [32, 128, 512, 4096], marks)
    by_time.set_xticks(marks := [30, 60, 120, 240], marks)
    by_size.set(xlabel="candidates a row", ylabel="test NDCG@10")
    by_time.set(xlabel="training seconds to the best epoch")
figures.save(figure, results.folder / "ndcg.png")

print("Groups, on Beauty's validation split")
for m in (128, 512):
    rows = [Row("beauty", f"default:{m},groups={groups}") for groups in (1, 4, 16, 64)]
    row(m, *(f"{each.cell('valid')} ({each.epoch:.1f} s)" for each in rows))

print("Thinning, on Beauty")
for method in PAIRS:
    each = Row("beauty", method, "thinned-time")
    young = mean_and_deviation([run["valid_ndcg_by_epoch"][1] for run in each.runs])
    row(f"`{each.name}`", each.m, young, each.cell("valid"), each.cell(), f"{each.epoch:.1f}")

print("Excluding a user's history, on Beauty")
for method in ("default:4096", *EXCLUDING):
    runs = [results.kept(run_name("beauty", method, seed)) for seed in SEEDS]
    columns = ("valid", "ndcg"), ("test", "hr"), ("test", "ndcg")
    row(f"`{method}`", *(mean_and_deviation([run[a][b] for run in runs]) for a, b in columns))
