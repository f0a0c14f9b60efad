"""The GCIDE study. Each phase can be stopped and started again; see README.md."""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from sampled_softmax.harness.reports import perplexity as report
from sampled_softmax.harness.training.methods import UNSAMPLED

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from study import parse, row  # noqa: E402
from timing import step_seconds  # noqa: E402

EPOCH, TURNS = 5481, 64
SIZES = {"tensorflow": (128, 512, 2048), "default": (128, 512, 2048, "auto"), "indexed": (32,)}
SAMPLED = [f"{name}:num_samples={m}" for name, sizes in SIZES.items() for m in sizes]
VARIED = [  # each takes the rate of what stands before its first comma
    "default:num_samples=128,groups=64",
    "default:num_samples=512,groups=16",
    "default:num_samples=512,power=0.75",
    "default:num_samples=512,proposal=unigram,power=1",
]
METHODS = [*SAMPLED, *VARIED, *reversed(UNSAMPLED)]
PACE = "tensorflow:num_samples=512"  # its epoch is the time that every method gets


def tuned(study, method, *flags):
    return study.tuned("tune", method, "--no-test", *flags)


def epoch(study, method):
    return study.seeds("epoch", method, tuned(study, method), "--evals", 6)


def equal_time(study, method):
    """As many steps as fit, so that a drift in the machine's speed changes no perplexity."""
    seconds = step_seconds(study, METHODS, TURNS)
    steps = "--steps", round(EPOCH * seconds[PACE] / seconds[method])
    scores = (
        tuned(study, method, *steps) if method in UNSAMPLED else tuned(study, method.split(",")[0])
    )
    return study.seeds("equal-time", method, scores, *steps)


def show(study):
    """Print the tables of README.md, and draw its figure."""
    seconds, curves = step_seconds(study, METHODS, TURNS), []
    for method in SAMPLED:
        label, _, valid, test, *_ = report.table(runs := epoch(study, method))[1]
        row(f"`{label}`", valid, test, f"{EPOCH * seconds[method]:.0f}")
        for run in runs:
            history = [
                at | {"train_seconds": at["step"] * seconds[method]} for at in run["history"]
            ]
            curves.append(run | {"method": method, "history": history})
    for method in METHODS:
        label, _, valid, test, steps, *_ = report.table(equal_time(study, method))[1]
        row(f"`{label}`", f"{int(steps):,}", valid, test)
    report.plot(curves, study.results.folder / "perplexity.png")


def main():
    args, study = parse("gcide", __doc__, ["time", "train", "report"])
    step_seconds(study, METHODS, TURNS)  # first and alone, since the runs need it
    if args.phase == "train":
        methods = args.only or METHODS
        with ThreadPoolExecutor(args.jobs) as pool:
            list(pool.map(partial(epoch, study), [each for each in methods if each in SAMPLED]))
            list(pool.map(partial(equal_time, study), methods))
    elif args.phase == "report":
        show(study)


if __name__ == "__main__":
    main()
