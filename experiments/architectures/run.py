"""Try patch on every causal, masked and sequence-to-sequence architecture of Transformers."""

import argparse
import collections
import functools
import sys
import warnings
from pathlib import Path

import tiny
import torch
import transformers

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from study import Results, row  # noqa: E402

OUTCOMES = "thinned", "exact", "refused", "wrong", "not built"


def measure(kind, name):
    try:
        make = tiny.built(kind, name)
    except Exception as error:
        outcome, message = "not built", type(error).__name__
    else:
        outcome, message = tiny.outcome(make, kind)
    return {"outcome": outcome, "message": message, "transformers": transformers.__version__}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=HERE, help="the folder of results.jsonl")
    results, counts = Results(parser.parse_args().results), collections.Counter()
    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    warnings.simplefilter("ignore")
    for kind, names in tiny.KINDS.items():
        for name in names:
            run = results.kept(f"{kind}/{name}", functools.partial(measure, kind, name))
            counts[kind, run["outcome"]] += 1
            if run["outcome"] not in ("thinned", "not built"):
                print(run["name"], run["outcome"], run["message"], flush=True)
    row("", *OUTCOMES)
    for kind in tiny.KINDS:
        row(kind, *(counts[kind, outcome] for outcome in OUTCOMES))
    sys.exit(any(counts[kind, "wrong"] for kind in tiny.KINDS))


if __name__ == "__main__":
    main()
