"""What the studies share: results that are kept, commands that resume, the search for a rate."""

import argparse
import json
import math
import multiprocessing
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock  # comes with torch

from sampled_softmax.harness.training.search import Setting, best, search
from sampled_softmax.montecarlo import sample_mean

HERE = Path(__file__).resolve().parent
SEEDS = 0, 1, 2
START = Setting(lr=0.014, eps=1e-6)  # of a language model's search


def with_setting(method, setting):
    return f"{method}{',' if ':' in method else ':'}lr={setting.lr:g},eps={setting.eps:g}"


def best_rate(scores):
    return min(scores, key=lambda lr: (scores[lr] or float("inf"), lr))


def searched(score, rates):
    """The score at each rate, where less is better. The grid grows while its edge wins."""
    scores = {}
    while rates:
        scores |= {lr: score(lr) for lr in rates}
        best = best_rate(scores)
        rates = [lr for lr in (best / 2, best * 2) if lr not in scores and len(scores) < 5]
    return dict(sorted(scores.items()))


def row(*cells):
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|")


def parsed(text):
    """The run in this JSON text, or None if it is cut short or is something else."""
    try:
        run = json.loads(text)
    except ValueError:
        return None
    return run if isinstance(run, dict) and "format" in run else None


class Results(NamedTuple):
    """A study's finished runs: ``folder``/results.jsonl has a line for each, under its name."""

    folder: Path
    read_only: bool = False

    @property
    def path(self):
        return self.folder / "results.jsonl"

    def read(self):
        """Every run, by name."""
        runs = {}
        lines = self.path.read_bytes().splitlines() if self.path.exists() else []
        for number, line in enumerate(lines, 1):
            if (run := parsed(line)) and "name" in run:
                runs[run["name"]] = run
            elif line.strip():
                warnings.warn(f"{self.path}: line {number} is not a whole run", stacklevel=1)
        return runs

    def kept(self, name, measure=None):
        """The run of this name, which is measured only if it is not there yet."""
        if run := self.read().get(name):
            return run
        if self.read_only:
            sys.exit(f"{self.path} has no run {name}: README.md says how to measure it")
        self.append(name, measure())
        return self.read()[name]

    def append(self, name, run):
        """Safe from any thread or process. Of two runs with one name, the first stays."""
        line = json.dumps({"format": 1, "name": name, **run}).encode() + b"\n"
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{self.path}.lock"), self.path.open("a+b") as file:
            if name in self.read():
                return
            file.seek(0)
            unended = file.read().rpartition(b"\n")[2]
            if parsed(unended):
                line = b"\n" + line
            elif unended:  # a kill cut it short
                file.truncate(file.tell() - len(unended))
            file.write(line)


def in_own_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def speed_up(theirs, ours):
    """The geometric mean of the turns' ratios of seconds, and its standard error."""
    log_ratio = sample_mean([math.log(a / b) for a, b in zip(theirs, ours, strict=True)])
    ratio = math.exp(log_ratio.value)
    return f"{ratio:.2f} ± {ratio * log_ratio.standard_error:.2f}"


def command(*words, **options):
    """Run the ``sampled-softmax`` command."""
    subprocess.run(
        [sys.executable, "-m", "sampled_softmax", *map(str, words)], check=True, **options
    )


class Study(NamedTuple):
    """Language-model runs: checkpoints go to ``out``, and what is finished to ``results``."""

    name: str
    out: Path
    results: Results
    data: str | None = None

    @property
    def config(self):
        return HERE.parent / "configs" / f"{self.name}.toml"

    def runs(self, subcommand, folder, *flags):
        """Start or resume a command in its folder, and return its runs."""
        folder = folder.replace(":", "_")
        out = self.out / folder

        def measure():
            words = [subcommand, *flags, "--config", self.config, "--out", out]
            words += ["--data", self.data] * bool(self.data)
            words += ["--resume"] * (out / "results.json").exists()
            command(*words, stdout=subprocess.DEVNULL)
            results = json.loads((out / "results.json").read_text())
            shutil.rmtree(out)
            return {key: results[key] for key in ("hardware", "runs")}

        return self.results.kept(folder, measure)["runs"]

    def one(self, folder, method, setting, seed, *flags):
        """A run on one thread, unless the flags say otherwise."""
        label = with_setting(method, setting)
        flags = "--method", label, "--seed", seed, "--threads", 1, "--evals", 1, *flags
        return self.runs("train", f"{folder}/{label}-{seed}", *flags)[0]

    def tuned(self, folder, method, *flags):
        """Validation perplexity at each setting of the search, with the first seed."""

        def score(setting):
            return self.one(folder, method, setting, 0, *flags)["valid_perplexity"] or math.inf

        return search(score, START)

    def seeds(self, folder, method, scores, *flags):
        """A run for each seed, at the setting that has the best of ``scores``."""
        return [self.one(folder, method, best(scores), seed, *flags) for seed in SEEDS]


def add_folders(parser, name):
    option = parser.add_argument
    option("--out", type=Path, default=Path("runs", name), help="the folder for working files")
    option("--results", type=Path, default=HERE / name, help="the folder of results.jsonl")


def parse(name, description, phases):
    """The options of the study whose config and folder have this name, and the study."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("phase", choices=phases)
    parser.add_argument("--only", nargs="+", help="methods to train, as the script spells them")
    parser.add_argument("--data", help="a local copy of the corpus, in place of the config's")
    add_folders(parser, name)
    parser.add_argument("--jobs", type=int, default=2, help="one-thread runs at a time")
    args = parser.parse_args()
    results = Results(args.results, read_only=args.phase == "report")
    return args, Study(name, args.out, results, args.data)


def measure_missing(name, description, runs, figures):
    """The command line of a study that is a table of named runs.

    Each is a function of a working folder and of the flags that are not the study's own, and
    returns its result. ``figures`` names, by run, a file in that folder to keep as RUN.png.
    """
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    parser.add_argument("--only", nargs="+", choices=runs, default=list(runs), help="these runs")
    add_folders(parser, name)
    args, flags = parser.parse_known_args()
    results = Results(args.results)
    for run in args.only:
        if run in results.read():
            print(f"{run}: already in {args.results}")
            continue
        results.append(run, runs[run](args.out / run, flags))
        if run in figures:
            shutil.copy(args.out / run / figures[run], args.results / f"{run}.png")
    return results
