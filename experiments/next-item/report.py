"""Print the study's tables from results.jsonl, and draw ndcg.png beside it."""

import argparse
import statistics
import sys
from pathlib import Path

from sampled_softmax.harness.reports import figures

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from run import EXCLUDING, METHODS, PAIRS, run_name  # noqa: E402
from study import SEEDS, Results, row  # noqa: E402

TITLES = {"beauty": "Beauty", "video-games": "Video Games"}
NAMES = ("indexed", "adaptive", "default", "tensorflow", "uniform")
PUBLISHED = {"published, full": (0.0327, "--"), "published, 3,000 negatives": (0.0295, ":")}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--results", type=Path, default=HERE, help="the folder of results.jsonl")
results = Results(parser.parse_args().results, read_only=True)
trained = {name: run for name, run in results.read().items() if "method" in run}


def mean_and_deviation(values):
    return f"{statistics.fmean(values):.4f} ± {statistics.stdev(values):.4f}".replace("0.", ".")


class Row:
    """One method's seeds on one data set."""

    def __init__(self, data, method, timing="time"):
        stem = run_name(data, method, seed="")
        seeds = {*SEEDS, *(run["seed"] for name, run in trained.items() if name.startswith(stem))}
        self.runs = [results.kept(run_name(data, method, seed)) for seed in sorted(seeds)]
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


def sizes(name):
    """The study's values of m for this method, and any others that were trained."""
    methods = {*METHODS, *(run["method"] for run in trained.values())}
    return sorted(int(m) for each in methods if (m := each.removeprefix(f"{name}:")).isdecimal())


figure, axes = figures.panels(2, 2, sharey="row")
for (data, title), (by_size, by_time) in zip(TITLES.items(), axes, strict=True):
    print(title)
    full = Row(data, "full")
    for method in ["full", *(f"{name}:{m}" for name in NAMES for m in sizes(name))]:
        (name, _, m), each = method.partition(":"), Row(data, method)
        gap = f"{each.ndcg / full.ndcg - 1:+.1%}".replace("-", "−") if m else ""
        hits = f"{each.score('test', 'hr')[0]:.4f}"[1:]
        row(f"`{name}`", m, hits, each.cell(), gap, f"{each.epoch:.1f}", f"{each.seconds:.0f}")
    for name in NAMES:
        rows = [Row(data, f"{name}:{m}") for m in sizes(name)]
        y, errors = [each.ndcg for each in rows], [each.spread for each in rows]
        by_size.errorbar(sizes(name), y, errors, fmt="o-", markersize=4, label=name)
        by_time.errorbar([each.seconds for each in rows], y, errors, fmt="o", markersize=4)
    by_time.errorbar(full.seconds, full.ndcg, full.spread, fmt="ks", markersize=4)
    for panel in (by_size, by_time):
        panel.axhline(full.ndcg, color="black", linewidth=0.8, label="full")
        for label, (value, style) in PUBLISHED.items() if data == "beauty" else ():
            panel.axhline(value, color="grey", linestyle=style, linewidth=0.8, label=label)
        panel.set(xscale="log", title=title)
        panel.minorticks_off()
    by_size.set_xticks(marks := [32, 128, 512, 4096], marks)
    by_time.set_xticks(marks := [30, 60, 120, 240, 480], marks)
    by_size.set(xlabel="candidates a row", ylabel="test NDCG@10")
    by_time.set(xlabel="training seconds to the best epoch")
figures.save(figure, results.folder / "ndcg.png")

print("Groups, on Beauty's validation split")
for m in (128, 512):
    rows = [Row("beauty", f"default:{m},groups={groups}") for groups in (1, 4, 16, 64)]
    row(m, *(f"{each.cell('valid')} ({each.epoch:.1f} s)" for each in rows))

print("Thinning, on Beauty")
for method in PAIRS:
    each, (name, m) = Row("beauty", method, "thinned-time"), method.split(":")
    young = mean_and_deviation([run["valid_ndcg_by_epoch"][1] for run in each.runs])
    row(f"`{name}`", m, young, each.cell("valid"), each.cell(), f"{each.epoch:.1f}")

print("Excluding a user's history, on Beauty")
for method in ("default:4096", *EXCLUDING):
    runs = [results.kept(run_name("beauty", method, seed)) for seed in SEEDS]
    columns = ("valid", "ndcg"), ("test", "hr"), ("test", "ndcg")
    row(f"`{method}`", *(mean_and_deviation([run[a][b] for run in runs]) for a, b in columns))
