"""One contender in a process of its own, so that its memory and its threads are its own too.

It answers each line on standard input, a number of steps, with a line of JSON. It is run by its
path and imports only numpy, since TensorFlow's Python need not have torch or this package.
"""

import contextlib
import itertools
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

Step = Callable[[int], object]


def zipf_targets(rows: int, classes: int) -> Any:
    """Batches of targets by Zipf's law, on sorted ids as TensorFlow and adaptive softmax need."""
    points = np.random.default_rng(0).random((min(1024, 2**20 // rows + 1), rows))
    return ((classes + 1.0) ** points - 1).astype(np.int64).clip(0, classes - 1)


def tensorflow_step(spec: dict[str, Any], targets: Any) -> Step:
    import tensorflow as tf

    rows, width, classes, samples = spec["shape"]
    tf.config.threading.set_intra_op_parallelism_threads(spec["threads"])
    tf.config.threading.set_inter_op_parallelism_threads(spec["setting"])
    weight = tf.Variable(tf.random.uniform((classes, width), -(width**-0.5), width**-0.5))
    bias = tf.Variable(tf.zeros(classes))
    hidden = tf.Variable(tf.random.normal((rows, width)))
    labels = [tf.constant(batch[:, None]) for batch in targets]

    def gradients(target: Any) -> Any:
        with tf.GradientTape() as tape:
            losses = tf.nn.sampled_softmax_loss(weight, bias, target, hidden, samples, classes)
            loss = tf.reduce_mean(losses)
        return loss, tape.gradient(loss, [hidden, weight, bias])  # the last two stay sparse

    graph = tf.function(gradients)
    return lambda index: graph(labels[index % len(labels)])[0].numpy()


def peak_meter(device: str) -> Callable[[], float | None]:
    """Starts measuring, and returns a function that gives the MB by which memory has peaked."""
    if device.startswith("cuda"):
        import torch

        torch.cuda.reset_peak_memory_stats(device)
        held = torch.cuda.memory_allocated(device)
        return lambda: (torch.cuda.max_memory_allocated(device) - held) / 1e6

    def high_water() -> float:
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    with contextlib.suppress(OSError):
        if device == "cpu":
            Path("/proc/self/clear_refs").write_text("5")  # Linux: restart the high-water mark
            start = high_water()
            return lambda: high_water() - start
    return lambda: None


@contextlib.contextmanager
def turn_on(device: str, step: Step) -> Iterator[Callable[[], object]]:
    """Gives a function that waits for the device. A turn's steps queue up there, as in training.
    Its memory goes back for the other contenders, and an untimed step gets it again."""
    if device == "cpu":
        yield lambda: None
        return
    import torch

    step(0)
    torch.accelerator.synchronize(device)
    yield lambda: torch.accelerator.synchronize(device)
    torch.get_device_module(torch.device(device)).empty_cache()


def main() -> None:
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # whatever a library prints must not be taken for an answer
    spec = json.loads(sys.argv[1])
    targets = zipf_targets(spec["shape"][0], spec["shape"][2])
    build = tensorflow_step
    if spec["name"] != "tensorflow":
        from sampled_softmax.harness.bench.contenders import torch_step as build

    requests = map(int, sys.stdin)
    first = next(requests)  # until then it takes no memory on a device
    step = build(spec, targets)
    done = 0
    peak = peak_meter(spec["device"])
    for count in itertools.chain([first], requests):
        with turn_on(spec["device"], step) as wait:
            start = time.perf_counter()
            for index in range(done, done + count):
                step(index)
            wait()
            seconds = (time.perf_counter() - start) / count
            done = done + count
        print(json.dumps({"seconds": seconds, "peak_mb": peak()}), file=answers)


if __name__ == "__main__":
    main()
