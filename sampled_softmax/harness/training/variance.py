"""``variance``: each method's gradient error over m, at stages of one model's training."""

import copy
import dataclasses
import logging
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

import sampled_softmax as lib
from sampled_softmax.diagnostics import gradient_error

from .. import machine
from ..config import Config, updated
from ..data.corpus import Corpus, corpus_of, load_corpus
from ..errors import UserError
from ..reports import variance as variance_report
from ..storage import read_checkpoint, write_json
from .batches import TrainingBatches
from .comparison import announced
from .methods import UNSAMPLED, Method, build_head, parse_method, parse_methods
from .model import LanguageModel, State
from .trainer import Trainer, saved_model

log = logging.getLogger(__name__)
BEST = "best shared proposal"
PARTS = ("hidden", "weight")
Rows = tuple[Tensor, Tensor]  # hidden states and their targets


class Plan(NamedTuple):
    samples: tuple[int, ...]
    draws: int
    batches: int
    warmup: int


def variance(settings: dict[str, Any], checkpoint: Path | None, plan: Plan, out: Path) -> None:
    if plan.draws < 3:
        raise UserError(f"--draws must be at least 3, got {plan.draws}")
    saved = read_checkpoint(checkpoint) if checkpoint else None
    config = updated(Config(), (saved["config"] if saved else {}) | settings | {"seconds": 0.0})
    methods = parse_methods(config.methods, config)
    trained = saved["method"] if saved else config.method
    for label in (*config.methods, *([trained] if trained.startswith("adaptive-softmax") else [])):
        if label.partition(":")[0] in UNSAMPLED:
            raise UserError(f"{label} draws no samples, so it has no gradient error to measure")
    if len(settings.get("seeds", ())) > 1 or any("num_samples" in each.label for each in methods):
        raise UserError("variance takes one --seed, and its values of m from --samples")
    if saved and config.width != saved["config"]["width"]:
        raise UserError(f"the checkpoint has width {saved['config']['width']}, not {config.width}")
    device = machine.usable_device(config.device)
    corpus = announced(corpus_of(saved, config) if saved else load_corpus(config))

    stages = (
        [("checkpoint", saved_model(saved)[1].to(device))]
        if saved
        else list(_stages(config, corpus))
    )
    results = {
        "config": dataclasses.asdict(config),
        "plan": plan._asdict(),
        **machine.describe(device),
        "corpus": corpus.summary(),
        "stages": [_measure(name, model, config, corpus, methods, plan) for name, model in stages],
    }
    write_json(out / "variance.json", results)
    variance_report.plot(results["stages"], out / "variance.png")
    log.info("Results: %s\nPlot:    %s", out / "variance.json", out / "variance.png")
    print(variance_report.text(results["stages"]))


def _stages(config: Config, corpus: Corpus) -> Iterator[tuple[str, LanguageModel]]:
    method = parse_method(config.method, config)
    if method.tuned:
        raise UserError(f"variance tunes nothing: give --{method.tuned[0]} a number")
    trainer = Trainer(config, corpus, method, config.seeds[0])
    for name, step in (("start", 0), ("middle", config.steps // 2), ("end", config.steps)):
        for _ in tqdm(range(trainer.steps, step), "training", leave=False, disable=None):
            if not abs(trainer.step()) < torch.inf:
                raise UserError(f"training with {config.method} diverged: lower --lr")
        yield name, copy.deepcopy(trainer.model)


@torch.no_grad()
def _rows(model: LanguageModel, batches: TrainingBatches, count: int) -> list[Rows]:
    rows = []
    state = State()
    for step in range(count):
        tokens, targets = (each.to(model.embedding.weight.device) for each in batches[step])
        hidden, state = model.hidden(tokens, state if step % batches.steps_in_epoch else State())
        rows.append((hidden.flatten(0, 1), targets.flatten()))
    return rows


def _measure(
    name: str,
    model: LanguageModel,
    config: Config,
    corpus: Corpus,
    methods: list[Method],
    plan: Plan,
) -> dict[str, Any]:
    log.info("Measuring: %s", name)
    torch.manual_seed(config.seeds[0])
    train, valid = (
        TrainingBatches(corpus.splits[split], config.batch_size, config.sequence_length)
        for split in ("train", "valid")
    )
    lessons = _rows(model.eval(), train, plan.warmup)
    held_out = _rows(model, valid, plan.batches + 1)[1:]  # the first batch has no context yet
    layer: Any = model.head
    linear = layer.to_linear()
    records = []

    for method in tqdm(methods, "methods", leave=False, disable=None):
        head: Any = build_head(method, config.width, torch.tensor(corpus.counts))
        head.weight = linear.weight
        head.bias = linear.bias
        with torch.no_grad():  # a learned proposal meets the frozen model on training text
            for rows in lessons:
                head(*rows)
        for head.num_samples in plan.samples:
            reports = [_report(head, rows, plan.draws) for rows in held_out]
            records.append(
                {"method": method.label, "num_samples": head.num_samples, **_mean(reports)}
            )

    best = [_best_shared(layer, hidden) for hidden, _ in held_out]
    for m in plan.samples:
        heads = (
            lib.SampledSoftmax.from_linear(linear, num_samples=m, proposal=q, estimator="css")
            for q in best
        )
        reports = [
            _report(head, rows, plan.draws) for head, rows in zip(heads, held_out, strict=True)
        ]
        records.append({"method": BEST, "num_samples": m, **_mean(reports)})
    noise = statistics.fmean(_minibatch_noise(layer, *rows) for rows in held_out)
    return {"stage": name, "minibatch_noise": noise, "records": records}


def _report(head: lib.SampledSoftmax, rows: Rows, draws: int) -> dict[str, Any]:
    torch.rand(1, device=rows[0].device)  # gradient_error restores the generator: move it on
    report = gradient_error(head, *rows, draws=draws)._asdict()
    for part in PARTS:
        fields = report.pop(part)._asdict()
        report |= {f"{part}_{key}": fields[key] for key in fields if key != "squared_norm"}
    return report


def _mean(reports: list[dict[str, Any]]) -> dict[str, dict[str, float]]:
    """The mean over batches, with the standard error that comes from the draws."""
    return {
        key: {
            "value": statistics.fmean(report[key].value for report in reports),
            "standard_error": sum(r[key].standard_error ** 2 for r in reports) ** 0.5
            / len(reports),
        }
        for key in reports[0]
    }


@torch.no_grad()
def _best_shared(layer: lib.SampledSoftmax, hidden: Tensor) -> lib.Proposal:
    """q ∝ sqrt(Σ_n p(c|h_n)²), from the exact softmax of the very batch that it is used on."""
    squares = torch.zeros(layer.num_classes, dtype=torch.float64, device="cpu")
    for rows in hidden.split(64):
        squares += layer.logits(rows).softmax(1).cpu().double().square_().sum(0)
    return lib.Unigram(squares, power=0.5)


@torch.no_grad()
def _minibatch_noise(layer: lib.SampledSoftmax, hidden: Tensor, target: Tensor) -> float:
    """The variance of the weight's exact gradient between batches, over its squared norm here.

    Row n contributes g_n = (p_n − onehot(y_n)) h_nᵀ. Rows are taken to be independent.
    """
    total = torch.zeros_like(layer.weight)
    squares = 0.0
    n = len(hidden)
    for rows, ids in zip(hidden.split(64), target.split(64), strict=True):
        residual = layer.logits(rows).softmax(1)
        residual[torch.arange(len(ids)), ids] -= 1
        total.addmm_(residual.t(), rows)
        squares += float(residual.square().sum(1) @ rows.square().sum(1))
    norm = float(total.square().sum())
    return (squares - norm / n) * n / max(1, n - 1) / norm
