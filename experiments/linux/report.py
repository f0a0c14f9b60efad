"""Print the study's tables from results.jsonl, and draw hit-rate.png beside it."""

import argparse
import statistics
import sys
from pathlib import Path

from sampled_softmax.harness.reports import figures

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from run import COMPARED, SETTINGS, SIZES, TUNED_AT, run_of, tuned  # noqa: E402
from study import Results, add_folders, row  # noqa: E402
from training import EPOCHS, parts  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
add_folders(parser, "linux")
args = parser.parse_args()
results = Results(args.results, read_only=True)


class Row:
    """The runs of one setting."""

    def __init__(self, setting):
        self.setting, method = setting, setting.method
        self.name, self.m, self.k = parts(method)
        self.runs = [run_of(args, results, setting, seed) for seed in setting.seeds]
        self.seconds = results.kept("time")["step_seconds"][method] * self.runs[0]["data"]["steps"]
        self.hits = self.mean("test", "hr")

    def mean(self, split, metric):
        return statistics.fmean(run[split][metric] for run in self.runs)

    def spread(self):
        return statistics.stdev(run["test"]["hr"] for run in self.runs) if self.runs[1:] else 0


def short(value):
    return f"{value:.4f}"[1:]


def draw(name, epochs, style, label=None):
    line = [
        each
        for each in rows
        if (each.name, each.setting.epochs) == (name, epochs) and not (each.k or each.setting.lr)
    ]
    y, spread = [each.hits for each in line], [each.spread() for each in line]
    look = {"fmt": style, "markersize": 4, "color": f"C{list(SIZES).index(name)}"}
    by_size.errorbar([each.m for each in line], y, spread, label=label, **look)
    by_time.errorbar([each.seconds for each in line], y, spread, **look)


rows = [Row(setting) for setting in SETTINGS]
full = rows[0]
print(full.runs[0]["data"])
for name, m in ((name, m) for name, sizes in TUNED_AT.items() for m in sizes):
    scores = tuned(args, results, name, m)
    row(f"`{name}`", f"{m:,}", *(f"{lr}: {short(-x)}" for lr, x in scores.items()))
for each in rows:
    label = f"`{each.name}`" + f", k = {each.k}" * bool(each.k)
    sizes = f"{each.m:,}" if each.m else "", each.setting.epochs, short(each.runs[0]["lr"])[:3]
    hits = short(each.hits) + f" ± {short(each.spread())}" * (len(each.runs) > 1)
    gap = f"{each.hits / full.hits - 1:+.1%}".replace("-", "−") if each.m else ""
    scores = short(each.mean("valid", "hr")), hits, gap, short(each.mean("test", "ndcg"))
    row(label, *sizes, *scores, f"{each.seconds:,.0f}")

figure, axes = figures.panels(1, 2, sharey=True)
by_size, by_time = axes[0]
for name in SIZES:
    draw(name, EPOCHS, "o-", name)
for name in COMPARED:
    draw(name, 2 * EPOCHS, "^--", f"{name}, {2 * EPOCHS} epochs")
by_time.plot(full.seconds, full.hits, "ks", markersize=4)
for panel in (by_size, by_time):
    panel.axhline(full.hits, color="black", linewidth=0.8, label="full")
    panel.set(xscale="log")
by_size.set(xlabel="candidates a row", ylabel="test HR@10")
by_time.set(xlabel="training seconds")
figures.save(figure, results.folder / "hit-rate.png")
