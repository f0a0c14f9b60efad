"""The study on TRL's trainers. A run that has finished is not repeated."""

import argparse
import functools
import itertools
import multiprocessing
import sys
import time
import warnings
from pathlib import Path

import torch
import transformers

from sampled_softmax._sampling.sizes import EXACT_GRADIENT_SAMPLES
from sampled_softmax.harness import machine
from sampled_softmax.harness.training.search import Setting, best, search

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
import function  # noqa: E402
import trainers  # noqa: E402
from study import SEEDS, Results, add_folders, in_own_process  # noqa: E402

OURS, CHUNKED = f"patch:{EXACT_GRADIENT_SAMPLES}", "trl:256"
# Each range was fixed before its runs. The second tests a gap that the first left in doubt.
GRPO_SEEDS = range(100, 120), range(200, 300)
USUAL_EPS, FIRST_EPS = trainers.tuning.USUAL_EPS, 1e-5  # the second starts a search
RUNS = [
    *(("near", method, seed) for seed in SEEDS for method in (CHUNKED, OURS)),
    *(("grpo", method, seed) for seed in itertools.chain(*GRPO_SEEDS) for method in ("trl", OURS)),
    *(("dpo", method, seed) for seed in SEEDS for method in ("trl", OURS)),
    ("dpo", CHUNKED, 0, FIRST_EPS),  # to see whether eps matters there
    *(("sft", "trl", seed) for seed in SEEDS),
    ("sft", "before", 0),
]
TIMED, TURNS = ("trl", CHUNKED, "trl:1024", OURS), 12
LARGER = 1, 4  # the timed batches, against the study's
LOGGED = dict.fromkeys(("sft", "dpo", "near"), ("loss", "grad_norm"))
LOGGED["grpo"] = "reward", "entropy"
EVALUATED = {"sft": {"accuracy": "eval_mean_token_accuracy"}}
EVALUATED["dpo"] = {"accuracy": "eval_rewards/accuracies"}
EVALUATED["near"] = EVALUATED["dpo"] | {"margin": "eval_rewards/margins"}


def on_this_machine(**measured):
    return {**machine.describe(torch.device("cpu")), **measured}


def quiet(trainer):
    trainer.remove_callback(transformers.PrinterCallback)
    return trainer


def run_name(kind, method, seed, eps=USUAL_EPS):
    optimizer = "" if eps == USUAL_EPS else f"/eps{eps:g}"
    return f"{kind}/{method}{optimizer}/seed{seed}"


def tuned(results, method):
    """SFT's validation loss at each eps on the output layer."""

    def score(setting):
        return train(results, "sft", method, 0, setting.eps)["valid"]["loss"]

    return search(score, Setting(trainers.SFT_RATE, FIRST_EPS), ["eps"])


def at_its_best(results, method):
    eps = best(tuned(results, method)).eps
    return [train(results, "sft", method, seed, eps) for seed in SEEDS]


def train(results, kind, method, seed, eps=USUAL_EPS):
    def measure():
        torch.set_num_threads(1)
        warnings.filterwarnings("error", "sampled_softmax.patch")
        start = time.perf_counter()
        trainer = trainers.use(quiet(getattr(trainers, kind)(seed)), method)
        if eps != USUAL_EPS:
            rate = trainer.args.learning_rate
            trainer.optimizer = trainers.tuning.adamw(trainer.model, rate, eps)
        if method != "before":
            trainer.train()
        logs = [each for each in trainer.state.log_history if "loss" in each]
        run = {name: [round(each[name], 4) for each in logs] for name in LOGGED[kind]}
        if kind != "grpo":
            trainers.use(trainer, CHUNKED).evaluate()
            for split, each in zip(("valid", "test"), trainer.state.log_history[-2:], strict=True):
                run[split] = {name: each[key] for name, key in EVALUATED[kind].items()}
                run[split]["loss"] = each[f"eval_{split}_loss"]
        return on_this_machine(**run, seconds=time.perf_counter() - start)

    return results.kept(run_name(kind, method, seed, eps), measure)


def time_steps(kind, times):
    trainer = quiet(getattr(trainers, kind)(0, (TURNS + 1) * len(TIMED), times))
    return on_this_machine(turns=trainers.seconds_in_turns(trainer, TIMED))


def time_function(d, classes):
    steps, turns = function.contenders(d, classes), {}
    for _ in range(TURNS // 2 + 1):
        for name, step in steps.items():
            start = time.perf_counter()
            step()
            turns.setdefault(name, []).append(time.perf_counter() - start)
    return on_this_machine(turns={name: each[1:] for name, each in turns.items()})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phase", choices=["train", "time"])
    parser.add_argument("--only", default="", help="the runs whose names have this")
    parser.add_argument("--jobs", type=int, default=2, help="one-thread runs at a time")
    add_folders(parser, "post-training")
    args = parser.parse_args()
    if args.phase == "train":
        results = Results(args.results)
        jobs = [(results, *run) for run in RUNS if args.only in run_name(*run)]
        searches = [(results, method) for method in (CHUNKED, OURS) if args.only in f"sft/{method}"]
        with multiprocessing.get_context("spawn").Pool(args.jobs, maxtasksperchild=1) as pool:
            pool.starmap(train, jobs, chunksize=1)
            pool.starmap(at_its_best, searches, chunksize=1)
        return
    measures = {f"{x}/time/{n}": (time_steps, x, n) for x in ("sft", "dpo") for n in LARGER}
    for shape in function.SHAPES:
        measures[f"function/{shape[1]}/time"] = time_function, *shape
        for name in function.WITH_MEMORY:
            measures[f"function/{shape[1]}/memory/{name}"] = function.peak_megabytes, name, *shape
    for name, measure in measures.items():
        if args.only in name:
            Results(args.results).kept(name, functools.partial(in_own_process, *measure))


if __name__ == "__main__":
    main()
