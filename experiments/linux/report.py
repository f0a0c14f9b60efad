"""Print the study's tables from results.jsonl, and draw hit-rate.png beside it."""

import argparse
import statistics
import sys
from pathlib import Path

from sampled_softmax.harness.reports import figures
from sampled_softmax.harness.training.search import best

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from run import (  # noqa: E402
    BESIDE,
    COMPARED,
    SEARCHED,
    SETTINGS,
    SIZES,
    TUNED_AT,
    at_the_best,
    run_of,
    search_scores,
    tuned,
)
from study import Results, add_folders, row  # noqa: E402
from training import EPOCHS, parts  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
add_folders(parser, "linux")
args = parser.parse_args()
results = Results(args.results, read_only=True)


class Row:
    """The seeds of one method, with one optimizer."""

    def __init__(self, method, runs):
        self.name, self.m, self.k = parts(method)
        self.runs = runs
        self.seconds = results.kept("time")["step_seconds"][method] * runs[0]["data"]["steps"]
        self.hits = self.mean("test", "hr")

    def mean(self, split, metric):
        return statistics.fmean(run[split][metric] for run in self.runs)

    def spread(self):
        return statistics.stdev(run["test"]["hr"] for run in self.runs) if self.runs[1:] else 0

    def labels(self):
        return f"`{self.name}`" + f", k = {self.k}" * bool(self.k), f"{self.m:,}" if self.m else ""

    def scores(self):
        hits = short(self.hits) + f" ± {short(self.spread())}" * (len(self.runs) > 1)
        valid, ndcg = short(self.mean("valid", "hr")), short(self.mean("test", "ndcg"))
        return valid, hits, ndcg, f"{self.seconds:,.0f}"


def short(value):
    return f"{value:.4f}"[1:]


def draw(name, epochs, style, label):
    line = [
        each
        for setting, each in sweeps.items()
        if (each.name, setting.epochs) == (name, epochs) and not (each.k or setting.lr)
    ]
    y, spread = [each.hits for each in line], [each.spread() for each in line]
    look = {"fmt": style, "markersize": 4, "color": f"C{list(SIZES).index(name)}"}
    by_size.errorbar([each.m for each in line], y, spread, label=label, **look)
    by_time.errorbar([each.seconds for each in line], y, spread, **look)


print("Beside the full softmax")
full = Row("full", at_the_best(args, results, "full", "full"))
print(full.runs[0]["data"])
for method, searched_for in BESIDE:
    each = Row(method, at_the_best(args, results, method, searched_for))
    gap = f"{each.hits / full.hits - 1:+.1%}".replace("-", "−") if each.m else ""
    row(*each.labels(), *best(search_scores(args, results, searched_for)), *each.scores(), gap)
for method in SEARCHED:
    tried = sorted(search_scores(args, results, method).items())
    row(f"`{method}`", *(f"{lr:g}, {eps:g}: {short(-x)}" for (lr, eps), x in tried))

print("With the usual eps")
sweeps = {
    setting: Row(setting.method, [run_of(args, results, setting, seed) for seed in setting.seeds])
    for setting in SETTINGS
}
for setting, each in sweeps.items():
    row(*each.labels(), setting.epochs, each.runs[0]["lr"], *each.scores())
for name, m in ((name, m) for name, sizes in TUNED_AT.items() for m in sizes):
    scores = tuned(args, results, name, m)
    row(f"`{name}`", f"{m:,}", *(f"{lr}: {short(-x)}" for lr, x in scores.items()))

figure, axes = figures.panels(1, 2, sharey=True)
by_size, by_time = axes[0]
for name in SIZES:
    draw(name, EPOCHS, "o-", name)
for name in COMPARED:
    draw(name, 2 * EPOCHS, "^--", f"{name}, {2 * EPOCHS} epochs")
by_size.set(xscale="log", xlabel="candidates a row", ylabel="test HR@10")
by_time.set(xscale="log", xlabel="training seconds")
figures.save(figure, results.folder / "hit-rate.png")
