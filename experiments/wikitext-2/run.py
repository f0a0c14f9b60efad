"""The WikiText-2 quality study. Each phase can be stopped and started again; see README.md."""

import argparse
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sampled_softmax.harness.config import Config, read_toml, updated
from sampled_softmax.harness.data.corpus import load_corpus
from sampled_softmax.harness.training.methods import parse_method
from sampled_softmax.harness.training.trainer import Trainer

HERE = Path(__file__).resolve().parent
CONFIG = HERE.parents[1] / "configs" / "wikitext-2.toml"
EPOCH, RATES, SEEDS = 2039, [0.007, 0.014, 0.028], (0, 1, 2)
UNSAMPLED = ["full", "adaptive-softmax"]
SIZES = {
    "tensorflow": (512, 128, 32),
    "default": (512, 128, 32, 16),
    "adaptive": (64, 32),
    "indexed": (32, 16),
    **dict.fromkeys(("css", "css-bernoulli", "importance"), (512,)),
}
SAMPLED = [f"{name}:num_samples={m}" for name, sizes in SIZES.items() for m in sizes]
TIMED = ["default:num_samples=512", "adaptive:num_samples=64", "indexed:num_samples=32"]
GROUPED = [f"default:num_samples={m},groups={g}" for m in (32, 128, 512) for g in (1, 4, 16, 64)]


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
    """Any number of groups takes the rate that was tuned for the default number."""
    lr = best_rate(tuned(args, method.partition(",groups")[0]))
    return [one(args, method, lr, seed) for seed in SEEDS]


def timed(args):
    labels = [with_rate(each, best_rate(tuned(args, each))) for each in TIMED + UNSAMPLED[::-1]]
    return runs(args, "compare", "timed", "--methods", *labels)


def step_seconds(args):
    """After 300 steps each, the methods take turns of 40 steps, so that drift hits them alike."""
    path = args.out / "steps.json"
    if not path.exists():
        config = updated(Config(), read_toml(CONFIG) | ({"data": args.data} if args.data else {}))
        corpus, labels = load_corpus(config), SAMPLED + GROUPED
        trainers = [Trainer(config, corpus, parse_method(each, config), 0) for each in labels]
        seconds = dict.fromkeys(labels, 0.0)
        for turn in range(-1, 20):
            for label, trainer in zip(labels, trainers, strict=True):
                start = time.perf_counter()
                for _ in range(40 if turn >= 0 else 300):
                    trainer.step()
                seconds[label] += (time.perf_counter() - start) / 800 * (turn >= 0)
        path.write_text(json.dumps(seconds))
    return json.loads(path.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phase", choices=["seeds", "timed", "collect"])
    parser.add_argument("--data", help="a local copy of the corpus")
    parser.add_argument("--out", type=Path, default=Path("runs/wikitext-2"))
    parser.add_argument("--jobs", type=int, default=2, help="one-thread runs at a time")
    parser.add_argument("--only", nargs="+", help="methods, as this script spells them")
    args = parser.parse_args()
    if args.phase == "seeds":
        with ThreadPoolExecutor(args.jobs) as pool:
            for methods in [args.only] if args.only else [UNSAMPLED + SAMPLED, GROUPED]:
                list(pool.map(lambda method: seeds(args, method), methods))
    elif args.phase == "timed":
        timed(args), step_seconds(args)
    else:
        results = {
            "tuning": {method: tuned(args, method) for method in UNSAMPLED + SAMPLED},
            "timed": timed(args),
            "step_seconds": step_seconds(args),
            "seeds": [run for each in UNSAMPLED + SAMPLED + GROUPED for run in seeds(args, each)],
        }
        (HERE / "results.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
