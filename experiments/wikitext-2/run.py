"""The WikiText-2 quality study. Each phase can be stopped and started again; see README.md."""

import math
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sampled_softmax.harness.reports import perplexity as report
from sampled_softmax.harness.training.methods import UNSAMPLED
from sampled_softmax.harness.training.search import best

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from study import parse, row, with_setting  # noqa: E402
from timing import step_seconds  # noqa: E402

TURNS = 20
SIZES = {
    "tensorflow": (512, 128, 32),
    "default": (16_384, 512, 128, 32, 16),
    "thinned": (512, 128, 32),
    "adaptive": (64, 32),
    "indexed": (32, 16),
    **dict.fromkeys(("css", "css-bernoulli", "importance"), (512,)),
}
SAMPLED = [f"{name}:num_samples={m}" for name, sizes in SIZES.items() for m in sizes]
AUTO = "default:num_samples=auto"
METHODS = [*UNSAMPLED, *SAMPLED, AUTO]
TIMED = ["default:num_samples=512", "adaptive:num_samples=64", "indexed:num_samples=32"]
DEFAULT_GROUPS = {32: 64, 128: 16, 512: 4}  # by m: what the layer chooses for a step's 1,024 rows
GRID = {  # the default number of groups is left unsaid, so that its runs serve both tables
    m: [f"default:num_samples={m}" + f",groups={g}" * (g != default) for g in (1, 4, 16, 64)]
    for m, default in DEFAULT_GROUPS.items()
}
GROUPED = [method for methods in GRID.values() for method in methods if method not in SAMPLED]
EVERY = [*METHODS, *GROUPED]


def tuned(study, method):
    """Over whole runs: after one epoch, a smaller eps leads than after three."""
    return study.tuned("final", method)


def seeds(study, method):
    """Any number of groups takes the setting that was tuned for the default number."""
    return study.seeds("final", method, tuned(study, method.partition(",groups")[0]))


def timed(study):
    methods = [*TIMED, *reversed(UNSAMPLED)]
    labels = [with_setting(each, best(tuned(study, each))) for each in methods]
    return study.runs("compare", "timed", "--methods", *labels)


def show(study):
    """Print the tables of README.md, and draw its figure."""
    runs = {method: seeds(study, method) for method in EVERY}
    valid = {
        method: statistics.fmean(run["valid_perplexity"] or math.inf for run in runs[method])
        for method in runs
    }
    cells = {method: report.table(runs[method])[1][2:4] for method in runs}
    seconds = step_seconds(study, EVERY, TURNS)
    step = {method: f"{1000 * seconds[method]:.1f}" for method in seconds}
    for method in METHODS:
        name, _, m = method.partition(":num_samples=")
        gap = f"{valid[method] / valid['full'] - 1:+.1%}".replace("-", "−")
        setting, (validation, test) = best(tuned(study, method)), cells[method]
        row(f"`{name}`", m, *setting, validation, gap, test, step[method])
    for m, methods in GRID.items():
        row(m, *(f"{cells[method][0]} ({step[method]} ms)" for method in methods))
    alone = [run | {"method": run["method"].rpartition("lr=")[0][:-1]} for run in timed(study)]
    for run in alone:
        row(f"`{run['method']}`", f"{run['valid_perplexity']:.1f}", f"{run['train_seconds']:.0f}")
    report.plot(alone, study.results.folder / "perplexity.png")


def main():
    args, study = parse("wikitext-2", __doc__, ["train", "time", "report"])
    if args.phase == "train":
        with ThreadPoolExecutor(args.jobs) as pool:
            for methods in [args.only] if args.only else [METHODS, GROUPED]:
                list(pool.map(lambda method: seeds(study, method), methods))
    elif args.phase == "time":
        step_seconds(study, EVERY, TURNS)
        timed(study)
    else:
        show(study)


if __name__ == "__main__":
    main()
