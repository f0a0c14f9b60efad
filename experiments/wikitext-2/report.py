"""Print the study's tables from results.json, and draw perplexity.png."""

import json
import statistics
from pathlib import Path

from sampled_softmax.harness.reports import perplexity as report

HERE = Path(__file__).resolve().parent
results = json.loads((HERE / "results.json").read_text())
timed = {run["method"].rpartition("lr=")[0][:-1]: run for run in results["timed"]}
full = timed["full"]


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|")


def seconds_to(run, perplexity):
    """The time of the first validation pass that is as good; nothing is interpolated."""
    times = (
        each["train_seconds"] for each in run["history"] if each["valid_perplexity"] <= perplexity
    )
    return next((f"{seconds:.0f}" for seconds in times), "not reached")


for label, runs in report.by_method([full, timed["adaptive-softmax"], *results["seeds"]]).items():
    method, _, rate = label.rpartition("lr=")
    name, _, m = method[:-1].partition(":num_samples=")
    valid, test = report.table(runs)[1][2:4]
    sound = [run["valid_perplexity"] for run in runs if not run["diverged"]]
    gap = f"{statistics.fmean(sound) / full['valid_perplexity'] - 1:+.1%}" if sound else ""
    row(f"`{name}`", m, rate, valid, gap, test)
print()
for method, run in timed.items():
    goals = (timed[rival]["valid_perplexity"] for rival in ("adaptive-softmax", "full"))
    final = f"{run['valid_perplexity']:.1f}", f"{run['train_seconds']:.0f}"
    row(f"`{method}`", *final, *(seconds_to(run, goal) for goal in goals))

report.plot([run | {"method": method} for method, run in timed.items()], HERE / "perplexity.png")
