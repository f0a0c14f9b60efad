"""The GCIDE study. Each phase can be stopped and started again; see README.md."""

import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sampled_softmax.harness.reports import perplexity as report

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from study import SEEDS, best_rate, parse, row, with_rate  # noqa: E402

SIZES = {"tensorflow": (512, 2048), "default": (128, 512), "indexed": (32,)}
SAMPLED = [f"{name}:num_samples={m}" for name, sizes in SIZES.items() for m in sizes]
UNSAMPLED = ["adaptive-softmax", "full"]


def compare(study, folder, tuning, *flags):
    """A command for each seed, in which the methods run one after another."""
    labels = [with_rate(method, best_rate(scores)) for method, scores in tuning.items()]
    flags = "--methods", *labels, *flags
    return [
        run
        for seed in SEEDS
        for run in study.runs("compare", f"{folder}-{seed}", "--seeds", seed, *flags)
    ]


def timed(study):
    """An epoch each. Then each gets the time of the first one's epoch, to anneal its rate in."""
    tuning = {method: study.tuned(method) for method in SAMPLED}
    epoch = compare(study, "epoch", tuning)
    seconds = round(statistics.fmean(run["train_seconds"] for run in epoch[:: len(tuning)]))
    budget = "--seconds", seconds, "--evals", 1
    tuning |= {method: study.tuned(method, *budget, "--threads", 0) for method in UNSAMPLED}
    return epoch, compare(study, "equal-time", tuning, *budget)


def main():
    args, study = parse("gcide", __doc__, ["tune", "time", "report"])
    if args.phase == "tune":
        with ThreadPoolExecutor(args.jobs) as pool:
            list(pool.map(study.tuned, args.only or SAMPLED))
        return
    epoch, equal_time = timed(study)
    if args.phase == "report":
        for cells in [*report.table(epoch), *report.table(equal_time)]:
            row(*cells)
        unrated = [run | {"method": run["method"].partition(",")[0]} for run in epoch]
        report.plot(unrated, HERE / "perplexity.png")


if __name__ == "__main__":
    main()
