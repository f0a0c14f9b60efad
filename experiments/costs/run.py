"""Whether any call costs more than its job. A run that has finished is not repeated."""

import argparse
import functools
import statistics
import sys
import time
import warnings
from pathlib import Path

import torch

from sampled_softmax.harness import machine
from sampled_softmax.harness.bench.worker import peak_meter

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
import growth  # noqa: E402
import pairs  # noqa: E402
from study import Results, in_own_process, row  # noqa: E402

SECONDS = {"pair": 8, "generate": 120, "growth": 1.5}  # for the turns, but there are at least 3


def in_turns(steps, seconds):
    """Each step's median milliseconds, after one that is not timed."""
    warnings.filterwarnings("error", "sampled_softmax.patch")
    for step in steps.values():
        step()
    turns = []
    end = time.perf_counter() + seconds
    while len(turns) < 3 or time.perf_counter() < end:
        turns.append([])
        for step in steps.values():
            start = time.perf_counter()
            step()
            turns[-1].append(1000 * (time.perf_counter() - start))
    medians = map(statistics.median, zip(*turns, strict=True))
    return {**machine.describe(torch.device("cpu")), "ms": dict(zip(steps, medians, strict=True))}


def built(name, side):
    torch.manual_seed(0)
    return pairs.CASES[name](side == "ours")


def time_of_pair(name):
    steps = {side: built(name, side) for side in ("ours", "other")}
    return in_turns(steps, SECONDS.get(name, SECONDS["pair"]))


def memory_of(name, side):
    """What two steps add to the resident size of a process that does nothing else."""
    step = built(name, side)
    peak = peak_meter("cpu")
    step()
    step()
    return {"peak_mb": peak()}


def time_of_growth(name):
    torch.manual_seed(0)
    usual = growth.Sizes()
    larger = {each: usual._replace(**{each: 10 * size}) for each, size in usual._asdict().items()}
    steps = {label: growth.CALLS[name](each) for label, each in ({"usual": usual} | larger).items()}
    return in_turns(steps, SECONDS["growth"])


def of_pairs(results, only):
    for name in (name for name in pairs.CASES if only in name):
        measure = functools.partial(in_own_process, time_of_pair, name)
        ms = results.kept(f"pair/{name}/time", measure)["ms"]
        cells = [f"{ms[side]:,.1f}" for side in ms]
        for side in ms:
            measure = functools.partial(in_own_process, memory_of, name, side)
            cells.append(f"{results.kept(f'pair/{name}/memory/{side}', measure)['peak_mb']:,.0f}")
        row(name, *cells)


def of_growth(results, only):
    for name in (name for name in growth.CALLS if only in name):
        ms = results.kept(f"growth/{name}", functools.partial(time_of_growth, name))["ms"]
        usual = ms.pop("usual")
        row(name, f"{usual:.1f}", *(f"{each / usual:.1f}" for each in ms.values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phase", choices=["pairs", "growth"])
    parser.add_argument("--only", default="", help="the calls whose names have this")
    parser.add_argument("--results", type=Path, default=HERE, help="the folder of results.jsonl")
    args = parser.parse_args()
    {"pairs": of_pairs, "growth": of_growth}[args.phase](Results(args.results), args.only)


if __name__ == "__main__":
    main()
