"""``train`` and ``compare``: a folder of runs that share a config and a corpus."""

import dataclasses
import importlib.util
import logging
import re
import shutil
from pathlib import Path
from typing import Any

from .. import machine
from ..config import Config
from ..data.corpus import Corpus, load_corpus
from ..errors import UserError
from ..reports import perplexity as report
from ..storage import read_json, refuse_to_overwrite, write_json, written_before
from .batches import TrainingBatches
from .loop import train
from .methods import parse_methods
from .trainer import Trainer

log = logging.getLogger(__name__)
# These change no run's numbers, or change them only through the corpus, whose key is compared.
_FREE_ON_RESUME = {"method", "methods", "seeds", "threads", "checkpoint_seconds", "tensorboard"}
_FREE_ON_RESUME |= {"data", "data_config", "column", "encoding", "tokenizer"}


def compare(
    config: Config, labels: tuple[str, ...], out: Path, resume: bool, overwrite: bool
) -> None:
    methods = parse_methods(labels, config)
    if config.tensorboard and not importlib.util.find_spec("tensorboard"):
        raise UserError("--tensorboard needs the tensorboard package: pip install tensorboard")
    device, path = machine.usable_device(config.device), out / "results.json"
    earlier = read_json(path) if resume else None
    if earlier is None:
        refuse_to_overwrite(out, overwrite, ", or --resume to continue it")

    with machine.process_group(device):
        if machine.ranks() > 1 and "adaptive-softmax" in (method.name for method in methods):
            raise UserError("adaptive-softmax leaves parameters unused, so it runs on one process")
        out = machine.from_all(out)[0]
        corpus = announced(load_corpus(config))
        TrainingBatches(corpus.splits["train"], config.batch_size, config.sequence_length)
        results: dict[str, Any] = {
            "config": dataclasses.asdict(config),
            **machine.describe(device),
            "corpus": corpus.summary(),
            "runs": [],
        }
        if earlier is not None:
            _check_unchanged(earlier, results)
            results["runs"] = earlier["runs"]
            for key in ("methods", "seeds"):  # a later --resume covers what any call asked for
                both = [*earlier["config"][key], *getattr(config, key)]
                results["config"][key] = list(dict.fromkeys(both))
        writes, path = machine.rank() == 0, out / "results.json"
        if writes:
            if overwrite:
                _clear(out)
            write_json(path, results)
        machine.from_all(None)  # no rank looks for a checkpoint before the folder is cleared

        finished = {(run["method"], run["seed"]) for run in results["runs"]}
        for seed in config.seeds:
            for method in methods:
                if (method.label, seed) not in finished:
                    log.info("Training %s, seed %d", method.label, seed)
                    folder = out / _folder_name(method.label, seed)
                    results["runs"].append(train(Trainer(config, corpus, method, seed), folder))
                    if writes:
                        write_json(path, results)
        if writes:
            print(report.write(results, out))
            log.info("Results: %s\nReport:  %s", path, out / "report.html")


def announced(corpus: Corpus) -> Corpus:
    log.info("%s", report.corpus_line(corpus.summary()))
    return corpus


def _folder_name(label: str, seed: int) -> str:
    return re.sub(r"[^\w.=+-]", "_", label) + f"-seed{seed}"


def _clear(out: Path) -> None:
    for path in written_before(out):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def _check_unchanged(earlier: dict[str, Any], now: dict[str, Any]) -> None:
    changes = [
        f"{name} was {earlier['config'][name]!r} and is now {value!r}"
        for name, value in now["config"].items()
        if name not in _FREE_ON_RESUME and earlier["config"].get(name, value) != value
    ]
    if changes:
        raise UserError(f"cannot resume with a changed config: {'; '.join(changes)}")
    if earlier["corpus"]["key"] != now["corpus"]["key"]:
        raise UserError("cannot resume: the data or its tokenizer changed since the run began")
