"""Print the study's tables from results.jsonl, and draw its figure."""

import argparse
import math
import statistics
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
import function  # noqa: E402
from run import GRPO_SEEDS, LARGER, OURS, TIMED, TRIED  # noqa: E402
from study import SEEDS, Results, row, speed_up  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--results", type=Path, default=HERE, help="the folder of results.jsonl")
results = Results(parser.parse_args().results, read_only=True)


def runs(kind, method, seeds=SEEDS):
    return [results.kept(f"{kind}/{method}/seed{seed}") for seed in seeds]


def spread(values, form):
    deviation = f" ± {statistics.stdev(values):{form}}" if len(values) > 1 else ""
    return f"{statistics.fmean(values):{form}}{deviation}"


def scores(kind, found, split):
    losses, accuracies = ([run[split][name] for run in found] for name in ("loss", "accuracy"))
    first = spread([*map(math.exp, losses)], ".2f") if kind == "sft" else spread(losses, ".4f")
    return first, spread(accuracies, ".3f")


for method in ("trl", *TRIED):
    row(
        f"`{method}`",
        *(x for k in ("sft", "dpo") for x in scores(k, runs(k, method, [0]), "valid")),
    )
print()
row(
    "sft",
    "`before`",
    *(x for s in ("valid", "test") for x in scores("sft", runs("sft", "before", [0]), s)),
)
for kind in ("sft", "dpo"):
    for method in ("trl", OURS):
        found = runs(kind, method)
        row(kind, f"`{method}`", *(x for s in ("valid", "test") for x in scores(kind, found, s)))
print()

figure = Figure(figsize=(7, 3.6), layout="constrained")
axes, over_the_run = figure.subplots(), {}
for method, label in (("trl", "TRL"), (OURS, "patch(trainer)")):
    rewards = np.array([run["reward"] for run in runs("grpo", method, GRPO_SEEDS)])
    over_the_run[method] = rewards.mean(1)
    steps = 10 * np.arange(1, rewards.shape[1] + 1)
    cells = (spread(rewards[:, step // 10 - 1], ".2f") for step in (50, 100, 150, 200, 300))
    row(f"`{method}`", *cells, (rewards[:, -1] < 0.95).sum())
    axes.plot(steps, rewards.mean(0), label=label, linewidth=2.5)
    axes.fill_between(steps, *np.quantile(rewards, (0.25, 0.75), axis=0), alpha=0.2)
axes.set(xlabel="GRPO step", ylabel="reward: the seeds' mean and middle half")
axes.legend()
figure.savefig(results.folder / "rewards.png", dpi=150)
lead = over_the_run[OURS] - over_the_run["trl"]
row("Our lead over the run", f"{lead.mean():.3f} ± {lead.std(ddof=1) / math.sqrt(len(lead)):.3f}")
print()

for kind in ("sft", "dpo"):
    for times in LARGER:
        turns = results.kept(f"{kind}/time/{times}")["turns"]
        gains = (speed_up(turns[method], turns[OURS]) for method in TIMED[:-1])
        row(kind, times, f"{statistics.geometric_mean(turns[OURS]):.2f} s", *gains)
print()
for _, classes in function.SHAPES:
    turns = results.kept(f"function/{classes}/time")["turns"]
    for name, seconds in turns.items():
        peak = name in function.WITH_MEMORY and results.kept(f"function/{classes}/memory/{name}")
        row(
            f"{classes:,}",
            f"`{name}`",
            f"{statistics.median(seconds):.2f}",
            "" if name == "log_probs" else speed_up(seconds, turns["log_probs"]),
            f"{peak['peak_mb']:,.0f}" if peak else "",
        )
