"""``evaluate``: a checkpoint's perplexity on any text."""

import json
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import machine
from ..config import Config, updated
from ..data.corpus import Ids, corpus_of, encode
from ..data.sources import find_splits
from ..data.tokens import EOS
from ..storage import FORMAT, read_checkpoint
from .trainer import saved_model


def evaluate(path: Path, settings: dict[str, Any]) -> None:
    """Print one JSON line for each split that is scored."""
    config = updated(Config(), settings)
    checkpoint = read_checkpoint(path)
    trained, model = saved_model(checkpoint)
    model.to(machine.usable_device(config.device))
    eos = checkpoint["vocabulary"].index(EOS)
    splits = (
        _other_text(config, checkpoint) if "data" in settings else _own_text(trained, checkpoint)
    )
    for split, ids, unknown in splits:
        value = model.perplexity(ids, eos, trained.sequence_length)
        line = {"format": FORMAT, "split": split, "tokens": len(ids)}
        finite = value if math.isfinite(value) else None
        print(json.dumps(line | {"unknown_rate": unknown / len(ids), "perplexity": finite}))


def _own_text(trained: Config, checkpoint: dict[str, Any]) -> Iterator[tuple[str, Ids, int]]:
    corpus = corpus_of(checkpoint, trained)
    return ((s, ids, corpus.unknown[s]) for s, ids in corpus.splits.items() if s != "train")


def _other_text(config: Config, checkpoint: dict[str, Any]) -> Iterator[tuple[str, Ids, int]]:
    """The held-out splits, or all of the text if it has none."""
    texts = find_splits(config)
    whole = texts.pop("train")
    for split, text in (texts or {"all": whole}).items():
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            path = Path(scratch, "ids")
            yield split, *encode(text, checkpoint["tokenizer"], checkpoint["vocabulary"], path)
