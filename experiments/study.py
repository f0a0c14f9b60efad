"""What the language-model studies share: commands that resume, and the search for a rate."""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

RATES, SEEDS = (0.007, 0.014, 0.028), (0, 1, 2)


def with_rate(method, lr):
    return f"{method}{',' if ':' in method else ':'}lr={lr:g}"


def best_rate(scores):
    return min(scores, key=lambda lr: (scores[lr] or float("inf"), lr))


class Study(NamedTuple):
    config: Path
    out: Path
    data: str | None = None

    def runs(self, command, folder, *flags):
        """Start or resume a command in its folder, and return its runs."""
        out = self.out / folder.replace(":", "_")
        results = out / "results.json"
        if not (out / "report.html").exists():
            flags = [*flags, "--config", self.config, "--out", out]
            flags += ["--data", self.data] * bool(self.data) + ["--resume"] * results.exists()
            command = [sys.executable, "-m", "sampled_softmax", command, *map(str, flags)]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return json.loads(results.read_text())["runs"]

    def one(self, folder, method, lr, seed, *flags):
        """A run on one thread, unless the flags say otherwise."""
        label = with_rate(method, lr)
        flags = "--method", label, "--seed", seed, "--threads", 1, "--evals", 1, *flags
        return self.runs("train", f"{folder}/{label}-{seed}", *flags)[0]

    def tuned(self, method, *flags):
        """Validation perplexity at each rate. The grid grows while its edge wins."""
        scores, rates = {}, RATES
        while rates:
            for lr in rates:
                run = self.one("tune", method, lr, 0, "--no-test", *flags)
                scores[lr] = run["valid_perplexity"]
            best = best_rate(scores)
            rates = [lr for lr in (best / 2, best * 2) if lr not in scores and len(scores) < 5]
        return dict(sorted(scores.items()))


def parser_for(name, description, phases):
    """The options of the study whose config and output folder have this name."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("phase", choices=phases)
    parser.add_argument("--data", help="a local copy of the corpus, in place of the config's")
    parser.add_argument("--out", type=Path, default=Path("runs", name))
    parser.add_argument("--jobs", type=int, default=2, help="one-thread runs at a time")
    parser.set_defaults(config=Path(__file__).resolve().parents[1] / "configs" / f"{name}.toml")
    return parser
