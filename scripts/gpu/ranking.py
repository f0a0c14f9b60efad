"""Times ``topk`` and ``rank`` beside torch's, in float32, and checks them against float64.

python ranking.py DEVICE OUT.json
"""

import functools
import json
import sys
from pathlib import Path

import torch
from timing import DEVICE, ON_CARD, time_and_memory, warm_up

from sampled_softmax import functional, kernel

K = 10
# Rows, width and classes: a catalogue's evaluation, and one step of a beam search
SHAPES = [(2048, 64, 1_000_000), (64, 1024, 151_936)] if ON_CARD else [(4, 16, 256)]
CHECKED = slice(None, None, 16)  # rows
MOST_ERROR = 1e-3  # of a log-probability, or of a rank over the number of classes


def topk(hidden, weight, _):
    return (hidden @ weight.T).log_softmax(1).topk(K)


def rank(hidden, weight, target):
    logits = hidden @ weight.T
    return (logits >= logits.gather(1, target[:, None])).sum(1) - 1


def our_topk(hidden, weight, _):
    return functional.topk(hidden, weight, K)


def error_of_topk(found, hidden, weight, _):
    """Its values must be the largest, and be those of its ids."""
    values, ids = (each[CHECKED] for each in found)
    true = (hidden[CHECKED].double() @ weight.double().T).log_softmax(1)
    return torch.stack([true.topk(K).values, true.gather(1, ids)]).sub(values).abs().max()


def error_of_rank(found, hidden, weight, target):
    true = rank(hidden[CHECKED].double(), weight.double(), target[CHECKED])
    return (found[CHECKED] - true).abs().max() / len(weight)


def measured(function, error_of, inputs):
    call = functools.partial(function, *inputs)
    try:
        warm_up(call)
        row = time_and_memory(call)
        error = float(error_of(call(), *inputs))
    except torch.OutOfMemoryError:
        return {"skipped": "out of memory"}
    return row | {"value_error": error, "agrees": error <= MOST_ERROR}


def rows_at(shape):
    torch.manual_seed(0)
    count, width, classes = shape
    with DEVICE:
        weight = torch.randn(classes, width).mul_(3 / width**0.5)
        inputs = torch.randn(count, width), weight, torch.randint(classes, (count,))
    for ours, plain, error_of in (
        (our_topk, topk, error_of_topk),
        (functional.rank, rank, error_of_rank),
    ):
        compiled = torch.compile(plain, dynamic=False)
        contenders = {f"ours, {kernel(DEVICE)}": ours, "torch": plain, "torch.compile": compiled}
        for name, function in contenders.items():
            row = measured(function, error_of, inputs)
            yield {"loss": plain.__name__, "shape": shape, "name": name, **row}


rows = [row for shape in SHAPES for row in rows_at(shape)]
Path(sys.argv[2]).write_text(json.dumps(rows))
if not all(row.get("agrees", True) for row in rows if row["name"].startswith("ours")):
    sys.exit("a result disagrees with torch's")
