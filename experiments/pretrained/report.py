"""Print the study's tables from results.jsonl."""

import argparse
import itertools
import statistics
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from run import (  # noqa: E402
    COMPARED,
    EXACT,
    HUGE_PAGES,
    RUNS,
    TIMED,
    TIMED_LARGE,
    at_its_best,
    run_name,
    tuned,
)
from study import Results, row, speed_up  # noqa: E402
from tuning import MODELS, TASKS  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--results", type=Path, default=HERE, help="the folder of results.jsonl")
results = Results(parser.parse_args().results, read_only=True)


def against_own(model, method, seeds, value):
    """The mean change from the same seed's run with the model's loss, or else the mean value."""
    ours = [value(results.kept(run_name(model, method, seed))) for seed in seeds]
    if method in ("own", "before"):
        return f"{statistics.fmean(ours):.2f}"
    own = [value(results.kept(run_name(model, "own", seed))) for seed in seeds]
    changes = [a / b - 1 for a, b in zip(ours, own, strict=True)]
    spread = f" ± {100 * statistics.stdev(changes):.2f}" if len(changes) > 1 else ""
    return f"{100 * statistics.fmean(changes):+z.2f}{spread}%".replace("-", "−")


def logged(steps):
    return lambda run: statistics.fmean(run["logged_losses"][:steps])


def kept(*name):
    return results.kept(run_name(*name))


for model, method in itertools.product(COMPARED, (EXACT, "patch")):
    runs, scores, cells = at_its_best(kept, model, method), tuned(kept, model, method), []
    for text in ("valid", "test", "other"):
        values = [run["perplexity"][text] for run in runs]
        cells.append(f"{statistics.fmean(values):.2f} ± {statistics.stdev(values):.2f}")
    tried = ", ".join(f"{setting.eps:g}: {scores[setting]:#.5g}" for setting in sorted(scores))
    row(model, f"`{method}`", *cells, tried)
print()
pairs = dict.fromkeys((model, method) for model, method, _ in RUNS)
for model, method in sorted(pairs, key=lambda pair: list(TASKS).index(pair[0])):
    seeds = [seed for *each, seed in RUNS if each == [model, method]]
    values = [lambda run, x=x: run["perplexity"][x] for x in ("valid", "test", "other")]
    values += [logged(10), logged(None)] * (method != "before")
    cells = [against_own(model, method, seeds, value) for value in values]
    row(model, f"`{method}`", len(seeds), *cells, *[""] * (5 - len(cells)))
print()
for model, name in itertools.product(MODELS, HUGE_PAGES):
    turns = results.kept(f"{model}/{name}")["turns"]
    gains = (speed_up(turns["own"], turns[method]) for method in TIMED[1:])
    huge_pages = "Yes" if HUGE_PAGES[name] == "1" else "No"
    row(model, huge_pages, f"{statistics.geometric_mean(turns['own']):.2f} s", *gains)
print()
for method in TIMED_LARGE:
    runs = (results.kept(f"{model}/{method}/memory") for model in MODELS)
    row(f"`{method}`", *(f"{run['peak_gb']:.1f} GB, {run['seconds']:.1f} s" for run in runs))
