"""The device that a script's first argument names, and the time and memory of a call there."""

import statistics
import sys
import time

import torch

DEVICE = torch.device(sys.argv[1])
ON_CARD = DEVICE.type == "cuda"
WARM_UP, TIMED = (3, 9) if ON_CARD else (1, 1)


def now():
    if ON_CARD:
        torch.cuda.synchronize()
    return time.perf_counter()


def milliseconds(call):
    start = now()
    call()
    return 1000 * (now() - start)


def warm_up(call):
    """Its least time in a few runs."""
    return min(milliseconds(call) for _ in range(WARM_UP))


def time_and_memory(call):
    """The peak is beside the inputs, and with the results."""
    if ON_CARD:
        torch.cuda.reset_peak_memory_stats()
    held = torch.cuda.memory_allocated() if ON_CARD else 0
    rounds_ms = [milliseconds(call) for _ in range(TIMED)]
    peak_mb = (torch.cuda.max_memory_allocated() - held) / 1e6 if ON_CARD else None
    return {"median_ms": statistics.median(rounds_ms), "rounds_ms": rounds_ms, "peak_mb": peak_mb}
