"""Runs the contenders in turn, round after round, and reports medians and spread."""

import argparse
import contextlib
import importlib.util
import itertools
import json
import logging
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import psutil
import torch
from tqdm import tqdm

from .. import machine
from ..config import Config
from ..errors import UserError, unknown
from ..reports import figures
from ..storage import write_json
from . import worker
from .contenders import SUITES
from .work import Shape

log = logging.getLogger(__name__)
SHAPES = {
    "A": Shape(1024, 128, 33_278, 512),
    "B": Shape(1024, 256, 100_000, 1024),
    "C": Shape(2048, 512, 793_471, 8192),
    "D": Shape(1024, 128, 33_278, 64),
    "E": Shape(1024, 64, 1_000_000, 32),
    "F": Shape(2048, 64, 1_000_000, 16_384),
}
_DEFAULT_SHAPES = {
    "layer": ["A", "B"],
    "language": ["8192,1024,151936,8192"],
    "step": ["1024,64,100000,1024", "1024,64,10000000,1024"],
    "exact": ["4096,128,1000000,1"],
}
_TURN = 0.25  # seconds for which a contender runs in a round, unless one step takes longer
_STEPS_IN_TURN = {"step": 512}  # a fixed count there, so that refreshes fall as in training


class Skipped(Exception):
    """A contender cannot run here."""


class Worker(contextlib.AbstractContextManager["Worker"]):
    def __init__(self, python: str, spec: dict[str, Any]) -> None:
        self.spec = spec
        self.samples = list[float]()
        self.steps = 1
        self.peak_mb: float | None = None
        self.errors = tempfile.TemporaryFile("w+")  # noqa: SIM115 (closed in __exit__)
        command = [python, "-P", worker.__file__, json.dumps(spec)]
        pipe = subprocess.PIPE
        environment = os.environ | dict(SUITES[spec["suite"]][spec["name"]].environment)
        if spec["baseline"]:  # the worker then finds that checkout's package, and its contenders
            environment["PYTHONPATH"] = spec["baseline"]
        self.process = subprocess.Popen(
            command, -1, None, pipe, pipe, self.errors, text=True, env=environment
        )

    def seconds(self, steps: int) -> float:
        assert self.process.stdin and self.process.stdout
        time.sleep(0.02)  # the last worker's threads spin for a moment after its turn
        with contextlib.suppress(BrokenPipeError):
            print(steps, file=self.process.stdin, flush=True)
        if not (line := self.process.stdout.readline()):
            self.errors.seek(0)
            raise Skipped((self.errors.read().strip() or "it was killed").splitlines()[-1][:80])
        answer = json.loads(line)
        self.peak_mb = answer["peak_mb"]
        return float(answer["seconds"])

    def warm_up(self) -> float:
        """Choose the steps in a turn, and return a first estimate of a step's time."""
        seconds = self.seconds(1)
        for _ in range(3 if seconds < 5 else 0):
            self.steps = max(1, int(_TURN / seconds))
            seconds = min(seconds, self.seconds(self.steps))
            if seconds > _TURN:
                break
        self.steps = _STEPS_IN_TURN.get(self.spec["suite"], max(1, int(_TURN / seconds)))
        return seconds

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        with contextlib.suppress(OSError, ValueError):
            self.process.communicate()
        self.errors.close()


def bench(args: argparse.Namespace, config: Config, out: Path) -> None:
    device = machine.usable_device(config.device)
    suite = SUITES[args.suite]
    shapes = [_shape(text) for text in args.shapes or _DEFAULT_SHAPES[args.suite]]
    for name in (names := args.contenders or list(suite)):
        if name not in suite:
            raise unknown("contender", name, suite)
    common = {"suite": args.suite, "device": str(device), "threads": torch.get_num_threads()}
    checkouts: list[str | None] = [None]
    if args.baseline:
        if not (args.baseline / "sampled_softmax" / "__init__.py").exists():
            raise UserError(f"--baseline must be a checkout of this project, got {args.baseline}")
        checkouts.append(str(args.baseline.resolve()))
    rows = []
    # Whatever is compared runs interleaved: contenders at one shape, or one contender's shapes.
    for together in (
        [shapes] if len(names) == len(checkouts) == 1 else [[shape] for shape in shapes]
    ):
        specs = [
            common | {"name": name, "shape": shape, "baseline": checkout}
            for shape, name, checkout in itertools.product(together, names, checkouts)
            if checkout is None or name.startswith("ours")
        ]
        rows += _measure(specs, args)
        write_json(
            out / "bench.json", {"suite": args.suite, **machine.describe(device), "rows": rows}
        )
    print(figures.text_table(_table(rows)))
    plot(rows, out / "bench.png")
    log.info("Results: %s", out / "bench.json")


def _shape(text: str) -> Shape:
    if text.upper() in SHAPES:
        return SHAPES[text.upper()]
    sizes = text.split(",")
    if len(sizes) != 4 or not all(size.isdecimal() and int(size) > 0 for size in sizes):
        raise UserError(
            f"a shape is a letter from A to F, or four positive sizes N,d,V,m; got {text!r}"
        )
    return Shape(*map(int, sizes))


def _measure(specs: list[dict[str, Any]], args: argparse.Namespace) -> list[dict[str, Any]]:
    rows = []
    running = []
    with contextlib.ExitStack() as stack:
        started: list[Iterable[Worker]] = [_workers(spec, args, stack) for spec in specs]
        if specs[0]["device"] != "cpu":  # there, they can all import torch at once
            started = [list(each) for each in started]
        for spec, workers in zip(
            tqdm(specs, "starting", leave=False, disable=None), started, strict=True
        ):
            name = spec["name"].replace("ours", "baseline") if spec["baseline"] else spec["name"]
            rows.append(row := {"name": name, "shape": spec["shape"]})
            try:
                running.append((row, _at_best_setting(spec, iter(workers))))
            except Skipped as reason:
                row["skipped"] = str(reason)
        for _ in tqdm(range(args.rounds), desc="rounds", leave=False, disable=None):
            for row, each in running:
                try:
                    if "skipped" not in row and sum(each.samples) < 30:  # seconds; the slowest stop
                        each.samples.append(each.seconds(each.steps))
                except Skipped as reason:
                    row["skipped"] = str(reason)
    for row, each in running:
        if "skipped" not in row:
            ms = [1000 * seconds for seconds in each.samples]
            row.update(setting=each.spec["setting"], steps_in_round=each.steps, rounds_ms=ms)
            row.update(median_ms=statistics.median(ms), mean_ms=statistics.fmean(ms))
            row.update(peak_mb=each.peak_mb)
    return rows


def _workers(
    spec: dict[str, Any], args: argparse.Namespace, stack: contextlib.ExitStack
) -> Iterator[Worker]:
    """One for each setting, started when it is asked for."""
    python = args.tensorflow_python if spec["name"] == "tensorflow" else sys.executable
    for setting in () if _lacks(spec) else SUITES[spec["suite"]][spec["name"]].settings:
        yield stack.enter_context(Worker(python, spec | {"setting": setting}))


def _lacks(spec: dict[str, Any]) -> str | None:
    if (package := SUITES[spec["suite"]][spec["name"]].needs) is None:
        return None
    if not importlib.util.find_spec(package):
        return f"{package} is not installed"
    is_interpreted = package == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    return None if spec["device"].startswith("cuda") or is_interpreted else "it needs a GPU"


def _at_best_setting(spec: dict[str, Any], workers: Iterator[Worker]) -> Worker:
    if lack := _lacks(spec):
        raise Skipped(lack)
    contender = SUITES[spec["suite"]][spec["name"]]
    shape = spec["shape"]
    needed = 4 * shape.classes * (contender.tables * shape.width + contender.logits * shape.rows)
    tried: list[tuple[float, Worker]] = []
    reason = None
    for setting in contender.settings:
        if spec["device"] == "cpu" and needed > 0.8 * psutil.virtual_memory().available:
            reason = Skipped(f"too large for the free memory: about {needed / 1e9:.0f} GB")
            if tried:
                log.warning("%s: no memory to try settings from %s on", spec["name"], setting)
            break
        each = next(workers)
        try:
            tried.append((each.warm_up(), each))
        except Skipped as failure:
            reason = failure
    if not tried:
        raise reason or Skipped()
    if len(tried) > 1 and (fastest := min(seconds for seconds, _ in tried)) < 1:
        for _ in range(4):  # the machine's speed drifts, so settle close calls interleaved
            tried = [(min(s, w.seconds(w.steps)) if s < 2 * fastest else s, w) for s, w in tried]
    best, *others = (each for _, each in sorted(tried, key=lambda pair: pair[0]))
    for each in others:
        each.__exit__()
    return best


def _table(rows: list[dict[str, Any]]) -> list[list[str]]:
    times = ["median ms", "mean", "min to max", "median × first"]
    table = [["contender", "shape", *times, "peak MB", "setting"]]
    first: dict[object, float] = {}
    single = len({row["name"] for row in rows}) == 1
    for row in rows:
        cells = [row["name"], str(Shape(*row["shape"]))]
        if "skipped" in row:
            table.append([*cells, "skipped", "", "", "", "", row["skipped"]])
            continue
        ms = row["median_ms"]
        peak = row["peak_mb"]
        ratio = ms / first.setdefault(None if single else cells[1], ms)
        cells += [f"{ms:.2f}", f"{row['mean_ms']:.2f}"]
        cells += [f"{min(row['rounds_ms']):.2f} to {max(row['rounds_ms']):.2f}"]
        cells += [f"{ratio:.2f}", "-" if peak is None else f"{peak:.0f}", str(row["setting"] or "")]
        table.append(cells)
    return table


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    shapes = list(dict.fromkeys(Shape(*row["shape"]) for row in rows))
    names = list(dict.fromkeys(row["name"] for row in rows))
    figure, axes = figures.panels(2, len(shapes), sharey=True, sharex="row")
    for row in rows:
        column = shapes.index(Shape(*row["shape"]))
        y = names.index(row["name"])
        colour = "C0" if row["name"].startswith("ours") else "C7"
        for panel, key in zip(axes[:, column], ("median_ms", "peak_mb"), strict=True):
            if (value := row.get(key)) is None:
                note = "skipped" if "skipped" in row else "not measured"
                panel.text(0.02, y, note, va="center", transform=panel.get_yaxis_transform())
                continue
            panel.plot(max(value, 0.01), y, "o", color=colour)
            label = f"{value:.1f}" if value < 100 else f"{value:,.0f}"
            end = max(row["rounds_ms"]) if key == "median_ms" else max(value, 0.01)
            panel.annotate(label, (end, y), (8, -3), textcoords="offset points")
        if "rounds_ms" in row:
            axes[0, column].hlines(y, min(row["rounds_ms"]), max(row["rounds_ms"]), color=colour)
    for column, shape in enumerate(shapes):
        axes[0, column].set(title=str(shape), xlabel="milliseconds a step", xscale="log")
        axes[1, column].set(xlabel="peak MB beyond the parameters", xscale="log")
    for panel in axes.flat:
        panel.margins(x=0.2)
    axes[0, 0].set_yticks(range(len(names)), names)
    axes[0, 0].set_ylim(len(names) - 0.5, -0.5)
    figures.save(figure, path)
