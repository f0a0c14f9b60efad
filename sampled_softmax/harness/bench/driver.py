"""Runs the contenders in turn, round after round, and reports medians and spread."""

import argparse
import contextlib
import importlib.util
import logging
import statistics
import sys
from pathlib import Path
from typing import Any

import psutil
import torch

from .. import machine
from ..config import Config
from ..errors import UserError, unknown
from ..reports import bench as report
from ..reports.figures import text_table
from ..storage import write_json
from .contenders import SUITES
from .process import Process, Skipped
from .work import Contender, Shape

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
_STEPS_IN_TURN = 512  # in the suite "step", so that a proposal's refreshes fall as in training
_ENOUGH_MS = 30_000  # of steps, after which a slow contender sits out the other rounds
Row = dict[str, Any]


def bench(args: argparse.Namespace, config: Config, out: Path) -> None:
    device = machine.usable_device(config.device)
    shapes = [_shape(text) for text in args.shapes or _DEFAULT_SHAPES[args.suite]]
    names = args.contenders or list(SUITES[args.suite])
    for name in names:
        if name not in SUITES[args.suite]:
            raise unknown("contender", name, SUITES[args.suite])
    if args.baseline and not (args.baseline / "sampled_softmax" / "__init__.py").exists():
        raise UserError(f"--baseline must be a checkout of this project, got {args.baseline}")

    # Whatever is compared runs interleaved: contenders at one shape, or one contender's shapes.
    is_alone = len(names) == 1 and not args.baseline
    rows: list[Row] = []
    for together in [shapes] if is_alone else [[shape] for shape in shapes]:
        rows += _measure(args, str(device), together, names)
        results = {"suite": args.suite, **machine.describe(device), "rows": rows}
        write_json(out / "bench.json", results)
    print(text_table(report.table(rows)))
    report.plot(rows, out / "bench.png")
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


def _measure(
    args: argparse.Namespace, device: str, shapes: list[Shape], names: list[str]
) -> list[Row]:
    rows: list[Row] = []
    running: list[tuple[Row, Process]] = []
    with contextlib.ExitStack() as stack:
        for shape in shapes:
            for name in names:
                spec = {"suite": args.suite, "device": device, "name": name, "shape": shape}
                for label, contender in _versions(name, args).items():
                    log.info("Starting %s at %s", label, shape)
                    row: Row = {"name": label, "shape": shape}
                    rows.append(row)
                    try:
                        running.append((row, stack.enter_context(_fastest(contender, spec, args))))
                    except Skipped as reason:
                        row["skipped"] = str(reason)
        for _ in range(args.rounds):
            for row, process in running:
                _take_turn(row, process)
    return rows


def _versions(name: str, args: argparse.Namespace) -> dict[str, Contender]:
    """With the other checkout on its path, a worker finds that one's package and contenders."""
    contender = SUITES[args.suite][name]
    if not (args.baseline and name.startswith("ours")):
        return {name: contender}
    environment = {**contender.environment, "PYTHONPATH": str(args.baseline.resolve())}
    baseline = contender._replace(environment=environment)
    return {name: contender, name.replace("ours", "baseline"): baseline}


def _fastest(contender: Contender, spec: dict[str, Any], args: argparse.Namespace) -> Process:
    """The contender's process at the best of its settings."""
    _check_it_can_run(contender, spec["shape"], spec["device"])
    python = args.tensorflow_python if spec["name"] == "tensorflow" else sys.executable

    def start(setting: object) -> Process:
        whole = spec | {"setting": setting, "threads": torch.get_num_threads()}
        return Process(python, whole, contender.environment)

    seconds = {}
    for setting in contender.settings if len(contender.settings) > 1 else ():
        with start(setting) as trial, contextlib.suppress(Skipped):
            seconds[setting] = trial.warm_up()
    with contextlib.ExitStack() as on_failure:
        best = min(seconds, key=seconds.__getitem__, default=contender.settings[0])
        process = on_failure.enter_context(start(best))
        process.warm_up()
        on_failure.pop_all()
    if spec["suite"] == "step":
        process.steps = _STEPS_IN_TURN
    return process


def _check_it_can_run(contender: Contender, shape: Shape, device: str) -> None:
    if contender.needs is not None:
        if not importlib.util.find_spec(contender.needs):
            raise Skipped(f"{contender.needs} is not installed")
        if not device.startswith("cuda"):
            raise Skipped("it needs a GPU")
    needed = 4 * shape.classes * (contender.tables * shape.width + contender.logits * shape.rows)
    if device == "cpu" and needed > 0.8 * psutil.virtual_memory().available:
        raise Skipped(f"too large for the free memory: about {needed / 1e9:.0f} GB")


def _take_turn(row: Row, process: Process) -> None:
    rounds_ms = row.setdefault("rounds_ms", [])
    if "skipped" in row or sum(rounds_ms) > _ENOUGH_MS:
        return
    try:
        rounds_ms.append(1000 * process.turn())
    except Skipped as reason:
        row["skipped"] = str(reason)
        return
    row["median_ms"] = statistics.median(rounds_ms)
    row["mean_ms"] = statistics.fmean(rounds_ms)
    row.update(setting=process.setting, steps_in_round=process.steps, peak_mb=process.peak_mb)
