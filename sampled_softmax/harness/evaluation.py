"""``evaluate``: a checkpoint's perplexity on any text."""

import json
import math
import tempfile
from pathlib import Path
from typing import Any

from . import machine
from .config import Config, updated
from .corpus import encode
from .sources import find_splits
from .storage import FORMAT, read_checkpoint
from .tokens import EOS
from .trainer import saved_model


def evaluate(path: Path, settings: dict[str, Any]) -> None:
    """Print one JSON line for each held-out split of the data, or for all of it if it has none."""
    config, checkpoint = updated(Config(), settings), read_checkpoint(path)
    trained, model = saved_model(checkpoint)
    model.to(machine.usable_device(config.device))
    texts, vocabulary = find_splits(config), checkpoint["vocabulary"]
    whole = texts.pop("train")
    for split, text in (texts or {"all": whole}).items():
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            ids, unknown = encode(text, checkpoint["tokenizer"], vocabulary, Path(scratch, "ids"))
            value = model.perplexity(ids, vocabulary.index(EOS), trained.sequence_length)
        line = {"format": FORMAT, "split": split, "tokens": len(ids)}
        finite = value if math.isfinite(value) else None
        print(json.dumps(line | {"unknown_rate": unknown / len(ids), "perplexity": finite}))
