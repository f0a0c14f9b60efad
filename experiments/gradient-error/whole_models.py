"""``compare`` on a trained model of each of four studies, at the values of m that they tried."""

import argparse
import importlib.util
from pathlib import Path

import torch

from sampled_softmax.diagnostics import compare
from sampled_softmax.harness.config import Config, read_toml, updated
from sampled_softmax.harness.data.corpus import load_corpus
from sampled_softmax.harness.training.methods import parse_method
from sampled_softmax.harness.training.trainer import Trainer

ROOT = Path(__file__).resolve().parents[2]


def module(path):
    spec = importlib.util.spec_from_file_location(path.replace("/", "_"), ROOT / f"{path}.py")
    spec.loader.exec_module(found := importlib.util.module_from_spec(spec))
    return found


def given(flags, name):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument(name, dest="path", required=name != "--data")
    return parser.parse_known_args(flags)[0].path


def compared(model, loss_fn, sizes):
    rows = compare(model, loss_fn, sizes, draws=16).rows
    return {"rows": [[*row[:2], *row.gradient_error[:2]] for row in rows]}


def wikitext(_, flags):
    config = updated(Config(), read_toml(ROOT / "configs" / "wikitext-2.toml"))
    config = updated(config, {"data": given(flags, "--data") or config.data})
    trainer = Trainer(
        config, load_corpus(config), parse_method("default:num_samples=512", config), 0
    )
    for _ in range(config.steps):
        trainer.step()
    batch = trainer.batches[0]
    return compared(trainer.model, lambda: trainer.model(*batch, ())[0], [16, 32, 128, 512, 4096])


def beauty(_, flags):
    study = module("experiments/next-item/run")
    histories, size = study.load(Path(given(flags, "--amazon")), "beauty")
    torch.manual_seed(0)
    list(study.example.fit(model := study.build("default:4096", size), histories))
    training = [each[:-2][-study.example.LENGTH - 1 :] for each in histories if len(each) > 3]
    batch = [training[user] for user in torch.randperm(len(training))[: study.example.USERS]]
    following = torch.tensor([item for history in batch for item in history[1:]])
    before = [history[:-1] for history in batch]
    return compared(model, lambda: model.head(model(before), following), [32, 128, 512, 4096])


def linux(_, flags):
    study = module("experiments/linux/training")
    run = study.Run(study.load(Path(given(flags, "--linux"))), "thinned:16384", 0.02, 0)
    for _ in run.batches:
        run.step()
    context, target = run.data.batch(run.batches[0])
    sizes = [512, 1024, 2048, 4096, 8192, 16_384]
    return compared(run.model, lambda: run.model.head(run.model(context), target), sizes)


def distilgpt2(*_):
    """As it was published, under ``patch``."""
    study = module("experiments/pretrained/tuning")
    run = study.Run(study.TASKS["distilgpt2"], 0)
    tokens = run.batches[0]
    return compared(run.model, lambda: run.model(tokens, labels=tokens).loss, [1024, 4096, 16_384])


STUDIES = {"wikitext-2": wikitext, "beauty": beauty, "linux": linux, "distilgpt2": distilgpt2}
