"""The GCIDE study. Each phase can be stopped and started again; see README.md."""

import json
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sampled_softmax.harness.reports import perplexity as report

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from study import SEEDS, Study, best_rate, parser_for, with_rate  # noqa: E402

SIZES = {"tensorflow": (512, 2048), "default": (128, 512), "indexed": (32,)}
SAMPLED = [f"{name}:num_samples={m}" for name, sizes in SIZES.items() for m in sizes]
UNSAMPLED = ["adaptive-softmax", "full"]


def compare(study, folder, tuning, *flags):
    labels = [with_rate(method, best_rate(scores)) for method, scores in tuning.items()]
    return study.runs("compare", folder, "--seeds", *SEEDS, "--methods", *labels, *flags)


def timed(study, tuning):
    """An epoch each. Then each gets the time of the first one's epoch, to anneal its rate in."""
    epoch = compare(study, "epoch", tuning)
    seconds = round(statistics.fmean(run["train_seconds"] for run in epoch[:: len(tuning)]))
    budget = "--seconds", seconds, "--evals", 1
    tuning = tuning | {method: study.tuned(method, *budget, "--threads", 0) for method in UNSAMPLED}
    equal_time = compare(study, "equal-time", tuning, *budget)
    results = {"format": 1, "tuning": tuning, "epoch": epoch, "equal_time": equal_time}
    (HERE / "results.json").write_text(json.dumps(results, indent=1) + "\n")


def show():
    results = json.loads((HERE / "results.json").read_text())
    for row in [*report.table(results["epoch"]), *report.table(results["equal_time"])]:
        print("|", " | ".join(row), "|")
    unrated = [run | {"method": run["method"].partition(",")[0]} for run in results["epoch"]]
    report.plot(unrated, HERE / "perplexity.png")


def main():
    args = parser_for("gcide", __doc__, ["tune", "timed", "report"]).parse_args()
    study = Study(args.config, args.out, args.data)
    if args.phase == "report":
        return show()
    with ThreadPoolExecutor(args.jobs) as pool:
        tuning = dict(zip(SAMPLED, pool.map(study.tuned, SAMPLED), strict=True))
    if args.phase == "timed":
        timed(study, tuning)


if __name__ == "__main__":
    main()
