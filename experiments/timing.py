"""Timing whole training steps, with the methods taking turns."""

import time

import torch

from sampled_softmax.harness import machine
from sampled_softmax.harness.config import Config, read_toml, updated
from sampled_softmax.harness.data.corpus import load_corpus
from sampled_softmax.harness.training.methods import UNSAMPLED, parse_method
from sampled_softmax.harness.training.trainer import Trainer

WARMUP = 300  # steps
CPU = torch.device("cpu")


def timed_in_turns(methods, steps, turns, warmup=WARMUP, device=CPU):
    """Seconds a step, of functions that take a number of steps. Drift hits them all alike."""
    wait = torch.get_device_module(device).synchronize
    for train in methods.values():
        train(warmup)
    seconds = dict.fromkeys(methods, 0.0)
    for _ in range(turns):
        for label, train in methods.items():
            wait()
            start = time.perf_counter()
            train(steps)
            wait()
            seconds[label] += (time.perf_counter() - start) / (steps * turns)
    return {**machine.describe(device), "step_seconds": seconds}


def step_seconds(study, methods, turns):
    """Of a study's language models. A turn is 40 steps, or 2 for a method that does not sample."""
    fewer = {method: 20 if method in UNSAMPLED else 1 for method in methods}

    def stepper(config, corpus, method):
        trainer = Trainer(config, corpus, parse_method(method, config), 0)
        return lambda steps: [trainer.step() for _ in range(steps // fewer[method])]

    def measure():
        config = updated(Config(), read_toml(study.config))
        config = updated(config, {"data": study.data or config.data})
        corpus = load_corpus(config)
        result = timed_in_turns({m: stepper(config, corpus, m) for m in methods}, 40, turns)
        seconds = {method: fewer[method] * result["step_seconds"][method] for method in methods}
        return result | {"step_seconds": seconds}

    return study.results.kept("steps", measure)["step_seconds"]
