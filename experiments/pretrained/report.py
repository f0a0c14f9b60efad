"""Print the study's tables from results.jsonl."""

import argparse
import statistics
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from run import HUGE_PAGES, RUNS, TIMED, run_name  # noqa: E402
from study import Results, row  # noqa: E402
from tuning import MODELS, TASKS  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--results", type=Path, default=HERE, help="the folder of results.jsonl")
results = Results(parser.parse_args().results, read_only=True)


def against_own(model, method, seeds, value):
    """The mean value, and its mean change from the same seed's run with the model's loss."""
    ours, own = (
        [value(results.kept(run_name(model, each, seed))) for seed in seeds]
        for each in (method, "own")
    )
    changes = [a / b - 1 for a, b in zip(ours, own, strict=True)]
    spread = f" ± {statistics.stdev(changes):.2%}" if len(changes) > 1 else ""
    change = f" ({statistics.fmean(changes):+.2%}{spread})".replace("-", "−")
    return f"{statistics.fmean(ours):.2f}" + change * (method not in ("own", "before"))


def logged(steps):
    return lambda run: statistics.fmean(run["logged_losses"][:steps])


pairs = dict.fromkeys((model, method) for model, method, _ in RUNS)
for model, method in sorted(pairs, key=lambda pair: list(TASKS).index(pair[0])):
    seeds = [seed for *each, seed in RUNS if each == [model, method]]
    values = [lambda run, x=x: run["perplexity"][x] for x in ("valid", "test", "other")]
    values += [logged(10), logged(None)] * (method != "before")
    row(model, f"`{method}`", len(seeds), *(against_own(model, method, seeds, x) for x in values))
for model in MODELS:
    small = [results.kept(f"{model}/{name}")["step_seconds"] for name in HUGE_PAGES]
    for method in TIMED:
        large = results.kept(f"{model}/{method}/memory")
        times = (f"{each[method]:.2f} ({each['own'] / each[method]:.2f})" for each in small)
        row(model, f"`{method}`", *times, f"{large['seconds']:.1f}", f"{large['peak_gb']:.1f}")
