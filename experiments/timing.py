"""Timing whole training steps, with the methods taking turns."""

import time

import torch

from sampled_softmax.harness import machine

WARMUP = 300  # steps


def timed_in_turns(methods, steps, turns):
    """Seconds a step, of functions that take a number of steps. Drift hits them all alike."""
    for train in methods.values():
        train(WARMUP)
    seconds = dict.fromkeys(methods, 0.0)
    for _ in range(turns):
        for label, train in methods.items():
            start = time.perf_counter()
            train(steps)
            seconds[label] += (time.perf_counter() - start) / (steps * turns)
    return {**machine.describe(torch.device("cpu")), "step_seconds": seconds}
