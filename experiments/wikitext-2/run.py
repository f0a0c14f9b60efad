"""The WikiText-2 quality study. Each phase can be stopped and started again; see README.md."""

import argparse
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
CONFIG = HERE.parents[1] / "configs" / "wikitext-2.toml"
EPOCH, RATES, SEEDS = 2039, [0.007, 0.014, 0.028], (0, 1, 2)
UNSAMPLED = ["full", "adaptive-softmax"]
LEADERS = [f"{name}:num_samples={m}" for m in (512, 128, 32) for name in ("tensorflow", "default")]
ADAPTIVE = ["adaptive:num_samples=64"]
OTHERS = [f"{name}:num_samples=512" for name in ("css", "css-bernoulli", "importance")]
SAMPLED = LEADERS + ADAPTIVE + OTHERS


def with_rate(method, lr):
    return f"{method}{',' if ':' in method else ':'}lr={lr:g}"


def runs(args, command, folder, *flags):
    """Start or resume a command in its folder, and return its runs."""
    out = args.out / folder.replace(":", "_")
    results = out / "results.json"
    if not (out / "report.html").exists():
        flags = [
            *flags,
            "--config",
            CONFIG,
            "--out",
            out,
            *(["--data", args.data] * bool(args.data)),
        ]
        flags += ["--resume"] * results.exists()
        command = [sys.executable, "-m", "sampled_softmax", command, *map(str, flags)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return json.loads(results.read_text())["runs"]


def one(args, method, lr, seed, tuning=False):
    label = with_rate(method, lr)
    flags = ["--method", label, "--seed", seed, "--threads", 1, "--evals", 1]
    flags += ["--steps", EPOCH, "--no-test"] * tuning
    return runs(args, "train", f"{'tune' if tuning else 'final'}/{label}-{seed}", *flags)[0]


def tuned(args, method):
    """Validation perplexity after one epoch at each rate. The grid grows while its edge wins."""
    scores, rates = {}, RATES
    while rates:
        for lr in rates:
            scores[lr] = one(args, method, lr, 0, tuning=True)["valid_perplexity"]
        best = best_rate(scores)
        rates = [lr for lr in (best / 2, best * 2) if lr not in scores and len(scores) < 5]
    return dict(sorted(scores.items()))


def best_rate(scores):
    return min(scores, key=lambda lr: (scores[lr] or float("inf"), lr))


def seeds(args, method):
    lr = best_rate(tuned(args, method))
    return [one(args, method, lr, seed) for seed in SEEDS]


def timed(args):
    methods = ["default:num_samples=512", ADAPTIVE[0], *UNSAMPLED[::-1]]
    labels = [with_rate(method, best_rate(tuned(args, method))) for method in methods]
    return runs(args, "compare", "timed", "--methods", *labels)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phase", choices=["tune", "seeds", "timed", "collect"])
    parser.add_argument("--data", help="a local copy of the corpus")
    parser.add_argument("--out", type=Path, default=Path("runs/wikitext-2"))
    parser.add_argument("--jobs", type=int, default=2, help="one-thread runs at a time")
    parser.add_argument("--only", nargs="+", help="methods, as this script spells them")
    args = parser.parse_args()
    if args.phase == "timed":
        timed(args)
    elif args.phase == "collect":
        results = {
            "tuning": {method: tuned(args, method) for method in UNSAMPLED + SAMPLED},
            "timed": timed(args),
            "seeds": [run for method in SAMPLED for run in seeds(args, method)],
        }
        (HERE / "results.json").write_text(json.dumps(results, indent=1) + "\n")
    else:
        work, methods = (tuned, UNSAMPLED + SAMPLED) if args.phase == "tune" else (seeds, SAMPLED)
        with ThreadPoolExecutor(args.jobs) as pool:
            list(pool.map(lambda method: work(args, method), args.only or methods))


if __name__ == "__main__":
    main()
