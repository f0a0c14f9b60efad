"""Print the study's tables from results.jsonl, and draw its figure."""

import argparse
import itertools
import math
import statistics
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sampled_softmax.montecarlo import sample_mean

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
import function  # noqa: E402
from run import (  # noqa: E402
    CHUNKED,
    FIRST_EPS,
    GRPO_SEEDS,
    LARGER,
    OURS,
    TIMED,
    at_its_best,
    train,
    tuned,
)
from study import SEEDS, Results, row, speed_up  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--results", type=Path, default=HERE, help="the folder of results.jsonl")
results = Results(parser.parse_args().results, read_only=True)


def runs(kind, method, seeds=SEEDS):
    return [train(results, kind, method, seed) for seed in seeds]


def spread(values, form):
    deviation = f" ± {statistics.stdev(values):{form}}" if len(values) > 1 else ""
    return f"{statistics.fmean(values):{form}}{deviation}"


def scores(kind, found, split):
    losses, accuracies = ([run[split][name] for run in found] for name in ("loss", "accuracy"))
    first = spread([*map(math.exp, losses)], ".2f") if kind == "sft" else spread(losses, ".4f")
    return first, spread(accuracies, ".3f")


def score_row(kind, label, found):
    row(kind, label, *(x for split in ("valid", "test") for x in scores(kind, found, split)))


score_row("sft", "`before`", runs("sft", "before", [0]))
score_row("sft", "`trl`, with the usual eps", runs("sft", "trl"))
for method in (CHUNKED, OURS):
    score_row("sft", f"`{method}`", at_its_best(results, method))
    tried = sorted(tuned(results, method).items())
    row(*(f"{setting.eps:g}: {math.exp(loss):.2f}" for setting, loss in tried))
for method in ("trl", OURS):
    score_row("dpo", f"`{method}`", runs("dpo", method))
score_row("dpo", "`trl`, seed 0", runs("dpo", "trl", [0]))
score_row("dpo", f"The same, eps {FIRST_EPS:g}", [train(results, "dpo", CHUNKED, 0, FIRST_EPS)])
for method in (CHUNKED, OURS):
    margins = [run["test"]["margin"] for run in runs("near", method)]
    row(
        "near", f"`{method}`", spread(margins, ".3f"), *scores("near", runs("near", method), "test")
    )
print()


def rewards_of(method, seeds):
    """By seed, and by tenth step."""
    return np.array([run["reward"] for run in runs("grpo", method, seeds)])


for seeds in GRPO_SEEDS:
    for method in ("trl", OURS):
        rewards = rewards_of(method, seeds)
        cells = (spread(rewards[:, step // 10 - 1], ".2f") for step in (50, 100, 150, 200, 300))
        row(len(seeds), f"`{method}`", *cells, (rewards[:, -1] < 0.95).sum())
    lead = sample_mean((rewards_of(OURS, seeds) - rewards_of("trl", seeds)).mean(1))
    row("Our lead over the run", f"{lead.value:.3f} ± {lead.standard_error:.3f}")
print()

figure = Figure(figsize=(7, 3.6), layout="constrained")
axes = figure.subplots()
for method, label in (("trl", "TRL"), (OURS, "patch(trainer)")):
    rewards = rewards_of(method, itertools.chain(*GRPO_SEEDS))
    steps = 10 * np.arange(1, rewards.shape[1] + 1)
    axes.plot(steps, rewards.mean(0), label=label, linewidth=2.5)
    axes.fill_between(steps, *np.quantile(rewards, (0.25, 0.75), axis=0), alpha=0.2)
axes.set(xlabel="GRPO step", ylabel="reward: the seeds' mean and middle half")
axes.legend()
figure.savefig(results.folder / "rewards.png", dpi=150)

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
