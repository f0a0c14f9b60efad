"""One method under one seed: its model, its optimizer, and a training step."""

import dataclasses
import math
from typing import Any

import torch

from sampled_softmax.optim import RowAdam, clip_grad_norm_

from .. import machine
from ..config import Config, updated
from ..data.corpus import Corpus
from ..errors import UserError
from .batches import TrainingBatches
from .methods import Method, parse_method
from .model import LanguageModel, State


class Trainer:
    def __init__(self, config: Config, corpus: Corpus, method: Method, seed: int) -> None:
        self.config = config
        self.corpus = corpus
        self.method = method
        self.seed = seed
        self.device = machine.usable_device(config.device)
        self.batches = TrainingBatches(
            corpus.splits["train"],
            config.batch_size,
            config.sequence_length,
            machine.rank(),
            machine.ranks(),
        )
        torch.manual_seed(seed)
        self.model = LanguageModel(config, method, corpus.counts).to(self.device)
        self.replica: torch.nn.Module = self.model
        if machine.ranks() > 1:
            from sampled_softmax.distributed import data_parallel  # not in every build of torch

            self.replica = data_parallel(self.model)
            torch.manual_seed(seed * machine.ranks() + machine.rank() + 1)  # for dropout

        # Sparse tables get no momentum. Dense ones get none either, so all methods share one rule.
        body = list(self.model.body.parameters())
        tables = [param for param in self.model.parameters() if param not in set(body)]
        groups: list[dict[str, Any]] = [
            {"params": body},
            {"params": tables, "betas": (0.0, 0.999), "eps": method.setting.eps},
        ]
        self.optimizer = RowAdam(groups, method.setting.lr)
        self.scaler = torch.GradScaler(self.device.type, enabled=config.precision == "float16")
        self.state = State()
        self.steps = 0
        self.seconds = 0.0

    @property
    def progress(self) -> float:
        """The share of the run that is done."""
        config = self.config
        return self.seconds / config.seconds if config.seconds else self.steps / config.steps

    def step(self) -> float:
        """Train on the next batch. Returns the training loss, or NaN if the run has diverged."""
        if self.steps % self.batches.steps_in_epoch == 0:
            self.state = State()
        tokens, targets = (each.to(self.device) for each in self.batches[self.steps])
        for group in self.optimizer.param_groups:
            group["lr"] = self.method.setting.lr * (1 - self.progress)
        self.steps += 1

        dtype = getattr(torch, self.config.precision)
        with torch.autocast(self.device.type, dtype, enabled=dtype != torch.float32):
            loss, self.state = self.replica(tokens, targets, self.state)
        self.optimizer.zero_grad()
        self.scaler.scale(loss).backward()
        self.scaler.unscale_(self.optimizer)
        norm = clip_grad_norm_(self.model.parameters(), self.config.clip)
        self.scaler.step(self.optimizer)
        self.scaler.update()
        return float(loss.detach()) if self.scaler.is_enabled() or norm.isfinite() else math.nan

    def state_dict(self) -> dict[str, Any]:
        """All that resuming or evaluating needs. Every rank must call it."""
        model = self.model.state_dict()
        own = {  # on the host, or every rank would unpickle these onto the sender's device
            "proposal": {key: value.cpu() for key, value in model.items() if ".proposal." in key},
            "state": tuple(each.cpu() for each in self.state),
            "generators": [generator.get_rng_state() for generator in self._generators()],
        }
        return {
            "config": dataclasses.asdict(self.config),
            "method": self.method.label,
            "seed": self.seed,
            "tokenizer": self.corpus.tokenizer,
            "vocabulary": self.corpus.vocabulary,
            "counts": self.corpus.counts,
            "model": model,
            "optimizer": self.optimizer.state_dict(),
            "scaler": self.scaler.state_dict(),
            "steps": self.steps,
            "seconds": self.seconds,
            "ranks": machine.from_all(own),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if len(saved["ranks"]) != machine.ranks():
            raise UserError(f"the run was started on {len(saved['ranks'])} processes: use as many")
        own = saved["ranks"][machine.rank()]
        self.model.load_state_dict(saved["model"] | own["proposal"])
        self.optimizer.load_state_dict(saved["optimizer"])
        self.scaler.load_state_dict(saved["scaler"])
        self.steps = saved["steps"]
        self.seconds = saved["seconds"]
        self.state = tuple(each.to(self.device) for each in own["state"])
        for generator, state in zip(self._generators(), own["generators"], strict=True):
            generator.set_rng_state(state)

    def _generators(self) -> list[Any]:
        on_cpu = self.device.type == "cpu"
        return [torch] if on_cpu else [torch, torch.get_device_module(self.device)]


def saved_model(checkpoint: dict[str, Any]) -> tuple[Config, LanguageModel]:
    config = updated(Config(), checkpoint["config"])
    model = LanguageModel(config, parse_method(checkpoint["method"], config), checkpoint["counts"])
    model.load_state_dict(checkpoint["model"])
    return config, model
