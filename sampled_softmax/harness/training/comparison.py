"""``train`` and ``compare``: a folder of runs that share a config and a corpus."""

import dataclasses
import importlib.util
import logging
import math
import re
import shutil
from pathlib import Path
from typing import Any

from .. import machine
from ..config import Config, updated
from ..data.corpus import Corpus, load_corpus
from ..errors import UserError
from ..reports import perplexity as report
from ..storage import read_json, refuse_to_overwrite, write_json, written_before
from .batches import TrainingBatches
from .loop import train
from .methods import Method, parse_method, parse_methods
from .search import MAX_TRIALS, Setting, best, search
from .trainer import Trainer

log = logging.getLogger(__name__)
# These change no run's numbers, or change them only through the corpus, whose key is compared.
_FREE_ON_RESUME = {"method", "methods", "seeds", "threads", "checkpoint_seconds", "tensorboard"}
_FREE_ON_RESUME |= {"data", "data_config", "column", "encoding", "tokenizer"}
_OF_A_TRIAL = ("method", "seed", "lr", "eps", "valid_perplexity", "train_seconds")


def compare(
    config: Config, labels: tuple[str, ...], out: Path, resume: bool, overwrite: bool
) -> None:
    methods = parse_methods(labels, config)
    if config.tensorboard and not importlib.util.find_spec("tensorboard"):
        raise UserError("--tensorboard needs the tensorboard package: pip install tensorboard")
    device = machine.usable_device(config.device)
    earlier = _read_results(out / "results.json") if resume else None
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
            "trials": [],
        }
        if earlier is not None:
            _check_unchanged(earlier, results)
            results["runs"] = earlier["runs"]
            results["trials"] = earlier["trials"]
            for key in ("methods", "seeds"):  # a later --resume covers what any call asked for
                both = [*earlier["config"][key], *getattr(config, key)]
                results["config"][key] = list(dict.fromkeys(both))
        if overwrite and machine.rank() == 0:
            _clear(out)
        comparison = _Comparison(config, corpus, out, results)
        comparison.save()

        finished = {(run["method"], run["seed"]) for run in results["runs"]}
        for seed in config.seeds:
            for method in methods:
                if (method.label, seed) not in finished:
                    comparison.run(comparison.tuned(method), seed)
        if machine.rank() == 0:
            print(report.write(results, out))
            log.info("Results: %s\nReport:  %s", out / "results.json", out / "report.html")


@dataclasses.dataclass
class _Comparison:
    """Every rank trains, and the first alone changes the folder."""

    config: Config
    corpus: Corpus
    out: Path
    results: dict[str, Any]

    def save(self) -> None:
        if machine.rank() == 0:
            write_json(self.out / "results.json", self.results)
        machine.wait_for_all()

    def run(self, method: Method, seed: int) -> None:
        log.info("Training %s, seed %d", method.label, seed)
        trainer = Trainer(self.config, self.corpus, method, seed)
        self.results["runs"].append(train(trainer, self.folder(method, seed), self.config.test))
        self.save()

    def tuned(self, method: Method) -> Method:
        """The method at its best setting. Each trial is a whole run, with the first seed."""
        if not method.tuned:
            return method
        scores = search(lambda setting: self.score(method, setting), method.setting, method.tuned)
        setting = best(scores)
        if len(scores) == MAX_TRIALS:
            log.warning("The search for %s ended at its limit of %d", method.label, MAX_TRIALS)
        # The best trial is the first seed's run, so that one is not trained twice.
        trial = self.trial_folder(method, setting)
        if machine.rank() == 0 and trial.exists():
            trial.rename(self.folder(method, self.first_seed))
        machine.wait_for_all()
        return dataclasses.replace(method, setting=setting, tuned=())

    def score(self, method: Method, setting: Setting) -> float:
        if setting not in self.scores(method):
            self.trial(method, setting)
        scores = self.scores(method)
        for other in scores:  # a checkpoint is several times as large as the model
            folder = self.trial_folder(method, other)
            if machine.rank() == 0 and other != best(scores) and folder.exists():
                shutil.rmtree(folder)
        return scores[setting]

    def trial(self, method: Method, setting: Setting) -> None:
        candidate = dataclasses.replace(method, setting=setting)
        trainer = Trainer(self.config, self.corpus, candidate, self.first_seed)
        run = train(trainer, self.trial_folder(method, setting), test=False)
        run = machine.from_all(run)[0]  # the ranks must choose alike, to the last digit
        self.results["trials"].append({key: run[key] for key in _OF_A_TRIAL})
        self.save()
        outcome = "diverged" if run["diverged"] else f"{run['valid_perplexity']:.1f}"
        log.info("Tuning %s: lr %g, eps %g: %s", method.label, setting.lr, setting.eps, outcome)

    def scores(self, method: Method) -> dict[Setting, float]:
        """The validation perplexity of each of the method's finished trials."""
        return {
            Setting(trial["lr"], trial["eps"]): trial["valid_perplexity"] or math.inf
            for trial in self.results["trials"]
            if trial["method"] == method.label
        }

    @property
    def first_seed(self) -> int:
        return int(self.results["config"]["seeds"][0])

    def folder(self, method: Method, seed: int) -> Path:
        name = re.sub(r"[^\w.=+-]", "_", method.label)
        return self.out / f"{name}-seed{seed}"

    def trial_folder(self, method: Method, setting: Setting) -> Path:
        name = self.folder(method, self.first_seed).name
        return self.out / f"{name}-lr{setting.lr:g}-eps{setting.eps:g}"


def announced(corpus: Corpus) -> Corpus:
    log.info("%s", report.corpus_line(corpus.summary()))
    return corpus


def _read_results(path: Path) -> dict[str, Any]:
    """A folder from before the search has no trials, and its runs do not name their setting."""
    results = read_json(path)
    config = updated(Config(), results["config"])
    results["config"] = dataclasses.asdict(config)
    results.setdefault("trials", [])
    for run in results["runs"]:
        if "eps" not in run:
            run |= parse_method(run["method"], config).setting._asdict()
    return results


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
        if name not in _FREE_ON_RESUME and earlier["config"][name] != value
    ]
    if changes:
        raise UserError(f"cannot resume with a changed config: {'; '.join(changes)}")
    if earlier["corpus"]["key"] != now["corpus"]["key"]:
        raise UserError("cannot resume: the data or its tokenizer changed since the run began")
