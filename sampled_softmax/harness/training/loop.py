"""The training loop of one run: steps, validation, metrics and checkpoints."""

import contextlib
import json
import math
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .. import machine
from ..data.tokens import EOS
from ..storage import read_checkpoint, write_checkpoint
from .trainer import Trainer

_LOG_EVERY = 20  # steps


def train(trainer: Trainer, folder: Path, test: bool) -> dict[str, Any]:
    """Train to the end, from the folder's checkpoint if it has one. Returns the run's results."""
    config = trainer.config
    checkpoint = folder / "checkpoint.pt"
    records: list[dict[str, Any]] = []
    if checkpoint.exists():
        saved = read_checkpoint(checkpoint)
        trainer.load_state_dict(saved)
        records = saved["records"]
    saved_at = trainer.seconds
    diverged = False
    bar = tqdm(
        desc=f"{trainer.method.label}, seed {trainer.seed}",
        total=None if config.seconds else config.steps,
        initial=trainer.steps,
        disable=True if machine.rank() else None,
    )

    with bar, _metrics(folder, records, config.tensorboard) as log, _held_signals() as signals:
        while trainer.progress < 1:
            evals_done = _evals_due(trainer)
            start = time.perf_counter()
            loss = trainer.step()
            # Ranks must agree on what happens next, so they pool what they know.
            pooled = machine.from_all((loss, time.perf_counter() - start, bool(signals)))
            losses, seconds, stops = zip(*pooled, strict=True)
            loss = sum(losses) / len(losses)
            trainer.seconds += max(seconds)
            bar.update()
            diverged = not math.isfinite(loss)
            if diverged:
                break

            now = {"step": trainer.steps, "train_seconds": trainer.seconds}
            if trainer.steps % _LOG_EVERY == 0:
                log(now | {"train_loss": loss})
            if _evals_due(trainer) > evals_done:
                perplexity = _perplexity(trainer, "valid")
                diverged = perplexity is None
                if diverged:
                    break
                log(now | {"valid_perplexity": perplexity})
                bar.set_postfix_str(f"validation perplexity {perplexity:.1f}")

            overdue = trainer.seconds - saved_at >= config.checkpoint_seconds
            if overdue or any(stops) or trainer.progress >= 1:
                content = trainer.state_dict()
                saved_at = trainer.seconds
                if machine.rank() == 0:
                    write_checkpoint(checkpoint, content | {"records": records})
            if any(stops):
                raise KeyboardInterrupt
    if any(machine.from_all(bool(signals))):  # it came during the last step's validation
        raise KeyboardInterrupt

    history = [record for record in records if "valid_perplexity" in record]
    tested = test and "test" in trainer.corpus.splits and not diverged
    return {
        "method": trainer.method.label,
        "seed": trainer.seed,
        **trainer.method.setting._asdict(),
        "diverged": diverged,
        "valid_perplexity": None if diverged else history[-1]["valid_perplexity"],
        "test_perplexity": _perplexity(trainer, "test") if tested else None,
        "steps": trainer.steps,
        "train_seconds": trainer.seconds,
        "history": history,
    }


def _evals_due(trainer: Trainer) -> int:
    return int(min(trainer.progress, 1) * trainer.config.evals + 1e-9)


def _perplexity(trainer: Trainer, split: str) -> float | None:
    """None for a model that has diverged: ten times worse than guessing."""
    corpus = trainer.corpus
    length = trainer.config.sequence_length
    value = trainer.model.perplexity(corpus.splits[split], corpus.vocabulary.index(EOS), length)
    return value if value < 10 * len(corpus.vocabulary) else None


@contextlib.contextmanager
def _held_signals() -> Iterator[list[int]]:
    """Ctrl-C and SIGTERM wait for the end of the step. A second Ctrl-C stops at once."""
    received: list[int] = []

    def hold(number: int, _: object) -> None:
        if number == signal.SIGINT and received and machine.ranks() == 1:
            raise KeyboardInterrupt
        received.append(number)

    before = {number: signal.signal(number, hold) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def _metrics(folder: Path, records: list[dict[str, Any]], tensorboard: bool) -> Iterator[Any]:
    """A function that logs a record. The logs restart from ``records``, the checkpoint's."""
    if machine.rank():
        yield records.append
        return
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        file = stack.enter_context((folder / "metrics.jsonl").open("w", buffering=1))
        board = None
        if tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            board = stack.enter_context(SummaryWriter(str(folder), purge_step=0))

        def log(record: dict[str, Any]) -> None:
            records.append(record)
            file.write(json.dumps(record) + "\n")
            for name in record.keys() - {"step"} if board else ():
                assert board is not None
                board.add_scalar(name, record[name], record["step"])

        earlier = list(records)
        records[:] = []
        for record in earlier:
            log(record)
        yield log
