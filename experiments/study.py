"""What the studies share: results that are kept, commands that resume, the search for a rate."""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
RATES, SEEDS = (0.007, 0.014, 0.028), (0, 1, 2)


def with_rate(method, lr):
    return f"{method}{',' if ':' in method else ':'}lr={lr:g}"


def best_rate(scores):
    return min(scores, key=lambda lr: (scores[lr] or float("inf"), lr))


def row(*cells):
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|")


def kept(path, measure):
    """The result in ``path``, which is measured only if it is not there yet."""
    if not path.exists():
        text = json.dumps({"format": 1, **measure()})
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    return json.loads(path.read_text())


class Study(NamedTuple):
    """Language-model runs: checkpoints go to ``out``, and what is finished to ``results``."""

    name: str
    out: Path
    results: Path
    data: str | None = None

    @property
    def config(self):
        return HERE.parent / "configs" / f"{self.name}.toml"

    def runs(self, command, folder, *flags):
        """Start or resume a command in its folder, and return its runs."""
        folder = folder.replace(":", "_")
        out = self.out / folder

        def measure():
            words = [command, *flags, "--config", self.config, "--out", out]
            words += ["--data", self.data] * bool(self.data)
            words += ["--resume"] * (out / "results.json").exists()
            words = [sys.executable, "-m", "sampled_softmax", *map(str, words)]
            subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
            results = json.loads((out / "results.json").read_text())
            return {key: results[key] for key in ("hardware", "runs")}

        return kept(self.results / f"{folder}.json", measure)["runs"]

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

    def seeds(self, folder, method, scores, *flags):
        """A run for each seed, at the rate that has the best of ``scores``."""
        return [self.one(folder, method, best_rate(scores), seed, *flags) for seed in SEEDS]


def parse(name, description, phases):
    """The options of the study whose config and folder have this name, and the study."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("phase", choices=phases)
    parser.add_argument("--only", nargs="+", help="methods to train, as the script spells them")
    parser.add_argument("--data", help="a local copy of the corpus, in place of the config's")
    parser.add_argument("--out", type=Path, default=Path("runs", name))
    parser.add_argument("--results", type=Path, default=HERE / name / "results")
    parser.add_argument("--jobs", type=int, default=2, help="one-thread runs at a time")
    args = parser.parse_args()
    return args, Study(name, args.out, args.results, args.data)
