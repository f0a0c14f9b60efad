"""The study on pretrained models. It can stop at any time, and goes on where it was."""

import argparse
import functools
import multiprocessing
import os
import resource
import sys
import time
import warnings
from pathlib import Path

import torch
from filelock import FileLock

from sampled_softmax.harness import machine
from sampled_softmax.harness.training.search import Setting, best, search

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
import tuning  # noqa: E402
from study import SEEDS, Results, add_folders, in_own_process  # noqa: E402

EXACT, AUTO = "chunked:256", "patch:num_samples=auto"
# The models of the main comparison. Each method gets its own eps on the output layer.
COMPARED = "distilgpt2", "t5-small", "xlm-roberta-base-lr1e-5"
FIRST_EPS = tuning.USUAL_EPS, 1e-5  # that search starts from the better of these
# The sampled loss's defaults were chosen among these, on distilgpt2's validation text.
TRIED = (
    "patch:num_samples=1024",
    "patch:num_samples=16384",
    "patch:num_samples=16384,gradient_samples=32",
    "patch:num_samples=4096,estimator=logq",
)
SAMPLED = "patch:num_samples=4096"
# t5-small loses perplexity with that, and these ask why.
FOLLOWED_UP = "patch:num_samples=8192", "patch:num_samples=4096,proposal=unigram"
TIMED = "own", "patch", AUTO, "chunked:64", "chunked:256"  # a step has at most 256 rows
TIMED_LARGE = *TIMED, "chunked:1024"
# A step's time varies by a sixth, and distilgpt2's ratio is the nearest to its target.
TURNS = {"distilgpt2": 40, "xlm-roberta-base": 12, "t5-small": 12}
# Page faults can be half of a step. With this variable at 1, torch asks Linux for huge pages.
HUGE_PAGES = {"time": "0", "time-huge-pages": "1"}
# With AdamW's usual eps
RUNS = [
    *((model, "before", 0) for model in tuning.MODELS),
    *(("distilgpt2", method, seed) for method in ("own", EXACT, SAMPLED) for seed in SEEDS),
    *(("distilgpt2", method, 0) for method in TRIED),
    *(("xlm-roberta-base", method, 0) for method in ("own", EXACT, FOLLOWED_UP[0])),
    *(
        ("t5-small", method, seed)
        for method in ("own", EXACT, SAMPLED, *FOLLOWED_UP)
        for seed in SEEDS
    ),
    *((COMPARED[2], method, seed) for method in ("own", FOLLOWED_UP[0]) for seed in SEEDS),
]


def run_name(model, method, seed, eps=tuning.USUAL_EPS):
    optimizer = "" if eps == tuning.USUAL_EPS else f"/eps{eps:g}"
    return f"{model}/{method}{optimizer}/seed{seed}"


def tuned(trained, model, method):
    """The validation perplexity at each eps. ``trained`` takes the parts of a run's name."""

    def score(setting):
        return trained(model, method, 0, setting.eps)["perplexity"]["valid"]

    starts = (Setting(tuning.TASKS[model].lr, eps) for eps in FIRST_EPS)
    scores = {setting: score(setting) for setting in starts}
    return scores | search(score, best(scores), ["eps"])


def at_its_best(trained, model, method):
    eps = best(tuned(trained, model, method)).eps
    return [trained(model, method, seed, eps) for seed in SEEDS]


def train(args, model, method, seed, eps=tuning.USUAL_EPS):
    name, task = run_name(model, method, seed, eps), tuning.TASKS[model]
    checkpoint = args.out / f"{name.replace('/', '-').replace(':', '-')}.pt"

    def measure():
        torch.set_num_threads(1)
        warnings.filterwarnings("error", "sampled_softmax.patch")
        other = getattr(args, task.other).read_text(encoding="utf-8")
        texts = {split: tuning.addresses(task, split) for split in ("valid", "test")}
        texts["other"] = tuning.pieces(task, [" ".join(other.replace("\n%\n", "\n").split())])
        if method == "before":
            run = tuning.Run(task, seed)
        else:
            run = tuning.finished(task, method, seed, eps, checkpoint)
        scores = {text: tuning.perplexity(task, run.model, rows) for text, rows in texts.items()}
        print(name, scores, flush=True)
        return {"perplexity": scores, "logged_losses": run.losses}

    args.out.mkdir(parents=True, exist_ok=True)
    with FileLock(checkpoint.with_suffix(".lock")):
        run = Results(args.results).kept(name, measure)
        checkpoint.unlink(missing_ok=True)
    return run


def seconds(run, steps):
    start = time.perf_counter()
    for _ in range(steps):
        run.step()
    return (time.perf_counter() - start) / steps


def timed(model):
    """Whole steps on all threads. The methods take turns on one model."""
    run, times = tuning.Run(tuning.TASKS[model], 0), {method: [] for method in TIMED}
    for _ in range(TURNS[model]):
        for method in TIMED:
            run.use(method)
            run.step()  # it starts the proposal
            times[method].append(round(seconds(run, 1), 4))
    return {**machine.describe(torch.device("cpu")), "turns": times}


def large_steps(model, method):
    """Of 2,048 tokens, in a process that does nothing else."""
    run = tuning.Run(tuning.TASKS[model], 0, tokens=2048)
    run.use(method)
    run.step()
    each = seconds(run, 2)
    unit = 1 if sys.platform == "darwin" else 1024  # bytes
    return {
        "seconds": each,
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phase", choices=["train", "time", "memory"])
    parser.add_argument("--english", type=Path, help="for train: WikiText-2's test.txt")
    parser.add_argument("--german", type=Path, help="for train: zitate, of Debian's fortunes-de")
    parser.add_argument("--models", nargs="+", choices=tuning.TASKS, default=list(tuning.TASKS))
    parser.add_argument("--methods", nargs="+", help="of those in the study; all by default")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--jobs", type=int, default=2, help="one-thread runs at a time")
    add_folders(parser, "pretrained")
    args = parser.parse_args()
    results = Results(args.results)
    if args.phase == "train":
        if not (args.english and args.german):
            parser.error("train needs --english and --german")
        jobs = [
            (args, model, method, seed)
            for model, method, seed in RUNS
            if model in args.models and seed in args.seeds and method in (args.methods or [method])
        ]
        with multiprocessing.get_context("spawn").Pool(args.jobs, maxtasksperchild=1) as pool:
            pool.starmap(train, jobs, chunksize=1)
            searches = [
                (functools.partial(train, args), model, method)
                for model in COMPARED
                for method in (EXACT, "patch")
                if model in args.models and method in (args.methods or [method])
            ]
            pool.starmap(at_its_best, searches, chunksize=1)
    models = [model for model in tuning.MODELS if model in args.models]
    for model in models if args.phase == "time" else ():
        for name, value in HUGE_PAGES.items():
            os.environ["THP_MEM_ALLOC_ENABLE"] = value
            results.kept(f"{model}/{name}", functools.partial(in_own_process, timed, model))
    for model in models if args.phase == "memory" else ():
        for method in args.methods or TIMED_LARGE:
            measure = functools.partial(in_own_process, large_steps, model, method)
            results.kept(f"{model}/{method}/memory", measure)


if __name__ == "__main__":
    main()
