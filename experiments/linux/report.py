"""Print the study's tables from results.jsonl, and draw hit-rate.png beside it."""

import argparse
import statistics
import sys
from pathlib import Path

from sampled_softmax.harness.reports import figures

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from run import METHODS, SIZES, TUNED_AT, at_best_rate, run_name, tuned  # noqa: E402
from study import SEEDS, Results, add_folders, row  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
add_folders(parser, "linux")
args = parser.parse_args()
results = Results(args.results, read_only=True)


class Row:
    """One method, at its best rate, with the seeds that it has."""

    def __init__(self, method):
        first, runs = at_best_rate(args, results, method, 0), results.read()
        names = (run_name(method, first["lr"], seed) for seed in SEEDS)
        self.runs, self.lr = [runs[name] for name in names if name in runs], first["lr"]
        self.seconds = results.kept("time")["step_seconds"][method] * first["data"]["steps"]
        self.hits = self.mean("test", "hr")

    def mean(self, split, metric):
        return statistics.fmean(run[split][metric] for run in self.runs)

    def spread(self):
        return statistics.stdev(run["test"]["hr"] for run in self.runs) if self.runs[1:] else 0


def short(value):
    return f"{value:.4f}"[1:]


rows = {method: Row(method) for method in METHODS}
print(rows["full"].runs[0]["data"])
for name, m in ((name, m) for name, sizes in TUNED_AT.items() for m in sizes):
    scores = tuned(args, results, name, m)
    row(f"`{name}`", f"{m:,}", *(f"{lr}: {short(-x)}" for lr, x in scores.items()))
for method, each in rows.items():
    name, m, k, *_ = [*method.split(":"), "", ""]
    hits = short(each.hits) + f" ± {short(each.spread())}" * (len(each.runs) > 1)
    gap = f"{each.hits / rows['full'].hits - 1:+.1%}".replace("-", "−") if m else ""
    scores = short(each.mean("valid", "hr")), hits, gap, short(each.mean("test", "ndcg"))
    row(f"`{name}`" + f", k = {k}" * bool(k), m and f"{int(m):,}", *scores, f"{each.seconds:,.0f}")

figure, axes = figures.panels(1, 2, sharey=True)
by_size, by_time = axes[0]
for name, sizes in SIZES.items():
    line = [rows[f"{name}:{m}"] for m in sizes]
    y, spread = [each.hits for each in line], [each.spread() for each in line]
    by_size.errorbar(sizes, y, spread, fmt="o-", markersize=4, label=name)
    by_time.errorbar([each.seconds for each in line], y, spread, fmt="o-", markersize=4)
by_time.plot(rows["full"].seconds, rows["full"].hits, "ks", markersize=4)
for panel in (by_size, by_time):
    panel.axhline(rows["full"].hits, color="black", linewidth=0.8, label="full")
    panel.set(xscale="log")
by_size.set(xlabel="candidates a row", ylabel="test HR@10")
by_time.set(xlabel="training seconds")
figures.save(figure, results.folder / "hit-rate.png")
