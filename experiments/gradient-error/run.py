"""Measure the gradient errors that results.jsonl lacks. Other flags go to variance: --data PATH."""

import json
import sys
from pathlib import Path

import catalogue
import whole_models

from sampled_softmax.harness.reports.variance import plot

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from study import command, measure_missing  # noqa: E402

CONFIG = HERE.parents[1] / "configs" / "wikitext-2.toml"
PLAN = "--warmup", 1024, "--batches", 3, "--draws", 16


def variance(out, flags, methods):
    command("variance", *flags, "--methods", *methods, *PLAN, "--out", out, "--overwrite")
    return json.loads((out / "variance.json").read_text())


def during_training(*methods):
    return lambda out, flags: variance(out, ["--config", CONFIG, *flags], methods)


def after_training(*methods):
    def measure(out, flags):
        words = "--method", "default:num_samples=512", "--config", CONFIG, "--threads", 1, *flags
        command("train", *words, "--out", out / "model", "--overwrite")
        flags = "--checkpoint", out / "model", "--samples", 512, *flags
        return variance(out / "errors", flags, methods)

    return measure


INDEXED, ADAPTIVE = "indexed:estimator=css", "adaptive:estimator=css"
RUNS = {
    "three-epochs": after_training(
        "tensorflow",
        INDEXED,
        f"{INDEXED},groups=64",
        f"{INDEXED},row_samples=256",
        f"{INDEXED},row_samples=256,groups=64",
        f"{INDEXED},row_samples=384",
        f"{INDEXED},row_samples=384,cells=262144",
        "default",
        ADAPTIVE,
        f"{ADAPTIVE},groups=64",
    ),
    "variance": during_training("importance", "css", "tensorflow", "default", ADAPTIVE, INDEXED),
    "thinned": during_training("thinned", "thinned:gradient_samples=8"),
    "catalogue": lambda out, flags: catalogue.measure(),
    **{f"compare-{name}": measure for name, measure in whole_models.STUDIES.items()},
}

if __name__ == "__main__":
    results = measure_missing("gradient-error", __doc__, RUNS, figures={})
    if {"variance", "thinned"} <= (runs := results.read()).keys():
        stages = runs["variance"]["stages"]
        for stage, more in zip(stages, runs["thinned"]["stages"], strict=True):
            thinned = [each for each in more["records"] if each["method"].startswith("thinned")]
            stage["records"] = thinned + stage["records"]
        plot(stages, results.folder / "variance.png")
