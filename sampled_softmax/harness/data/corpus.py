"""Tokens to a vocabulary and arrays of ids, cached by content and read back memory-mapped."""

import collections
import hashlib
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..config import Config
from ..errors import UserError
from .sources import SPLITS, Text, find_splits
from .tokens import EOS, UNK, choose_tokenizer, describe, tokenize

Ids = NDArray[np.int32]
_FORMAT = 1  # part of the cache's key: raise it when the same text would give other ids
_CHUNK = 1 << 20


@dataclass(frozen=True)
class Corpus:
    key: str  # a hash of the text and of the settings that shaped the ids
    tokenizer: str
    vocabulary: list[str]  # commonest first
    counts: list[int]  # in the training split
    splits: dict[str, Ids]
    unknown: dict[str, int]  # tokens of each split that are not in the vocabulary

    def summary(self) -> dict[str, Any]:
        return {
            **{f"{split}_tokens": len(ids) for split, ids in self.splits.items()},
            "vocab_size": len(self.vocabulary),
            "unknown_rate": {s: self.unknown[s] / len(ids) for s, ids in self.splits.items()},
            "tokenizer": describe(self.tokenizer),
            "key": self.key,
        }


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("SAMPLED_SOFTMAX_CACHE") or home / "sampled-softmax")


def load_corpus(config: Config) -> Corpus:
    texts = find_splits(config)
    tokenizer = choose_tokenizer(config.tokenizer, texts["train"]())
    key = _key(texts, tokenizer, config.max_vocab)
    folder = cache_folder() / key
    try:
        return _open(folder, tokenizer)
    except (OSError, ValueError, KeyError):  # absent or damaged
        shutil.rmtree(folder, ignore_errors=True)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        built = Path(scratch, "built")
        built.mkdir()
        _build(texts, tokenizer, config, built)
        if _key(texts, tokenizer, config.max_vocab) != key:
            raise UserError(f"{config.data} changed while it was being read")
        try:
            built.rename(folder)
        except OSError:
            if not folder.exists():  # else another process built the same in the meantime
                raise
    return _open(folder, tokenizer)


def corpus_of(checkpoint: dict[str, Any], config: Config) -> Corpus:
    corpus = load_corpus(config)
    if corpus.vocabulary != checkpoint["vocabulary"]:
        raise UserError(f"the checkpoint was trained on other text than {config.data or 'sotu'}")
    return corpus


def encode(text: Text, tokenizer: str, vocabulary: list[str], path: Path) -> tuple[Ids, int]:
    """Ids under a given vocabulary, kept at ``path``, and how many tokens were unknown."""
    index = {word: number for number, word in enumerate(vocabulary)}
    unknown = 0
    with path.open("wb") as file:
        for tokens in tokenize(text(), tokenizer):
            ids = np.array([index.get(token, -1) for token in tokens], np.int32)
            unknown += int((ids < 0).sum())
            np.where(ids < 0, np.int32(index[UNK]), ids).tofile(file)
    if not path.stat().st_size:
        raise UserError("the text is empty")
    return np.memmap(path, np.int32, "r"), unknown


def _key(texts: dict[str, Text], tokenizer: str, max_vocab: int) -> str:
    hashes = {}
    for split, text in texts.items():
        digest = hashlib.sha256()
        for part in text():
            digest.update(part.encode(errors="surrogatepass"))
        hashes[split] = digest.hexdigest()
    settings = json.dumps([_FORMAT, tokenizer, max_vocab, hashes])
    return hashlib.sha256(settings.encode()).hexdigest()[:32]


def _open(folder: Path, tokenizer: str) -> Corpus:
    meta = json.loads((folder / "corpus.json").read_text())
    splits: dict[str, Ids] = {
        split: np.memmap(folder / split, np.int32, "r", shape=(size,))
        for split, size in meta["sizes"].items()
    }
    return Corpus(
        folder.name, tokenizer, meta["vocabulary"], meta["counts"], splits, meta["unknown"]
    )


def _build(texts: dict[str, Text], tokenizer: str, config: Config, folder: Path) -> None:
    # First number the words as they come. Their final ids need the training split's counts.
    numbers = collections.defaultdict(itertools.count(2).__next__, {EOS: 0, UNK: 1})
    raw = {split: folder.parent / split for split in texts}
    for split, text in texts.items():
        words = False
        with raw[split].open("wb") as file:
            for tokens in tokenize(text(), tokenizer):
                found = np.fromiter(map(numbers.__getitem__, tokens), np.int32, len(tokens))
                words = words or bool(found.any())
                found.tofile(file)
        if not words:
            raise UserError(f"the {split} text of {config.data} is empty")

    counts = np.zeros(len(numbers), np.int64)
    for split, chunk in _chunks(raw):
        if split == "train":
            counts += np.bincount(chunk, minlength=len(numbers))
    ordinary = np.argsort(-counts[2:], kind="stable")[: np.count_nonzero(counts[2:])] + 2
    kept = np.concatenate([[0, 1], ordinary[: config.max_vocab - 2 if config.max_vocab else None]])
    counts[1] += counts.sum() - counts[kept].sum()
    kept = kept[np.argsort(-counts[kept], kind="stable")]
    final = np.full(len(numbers), -1, np.int32)
    final[kept] = np.arange(len(kept))

    sizes = collections.Counter[str]()
    unknown = collections.Counter[str]()
    for split, chunk in _chunks(raw):
        ids = final[chunk]
        sizes[split] += len(ids)
        unknown[split] += int((ids < 0).sum())
        with (folder / split).open("ab") as file:
            np.where(ids < 0, final[1], ids).tofile(file)
    if "valid" not in sizes or "train" not in sizes:
        raise UserError(f"{config.data} has too little text: {sizes.total()} tokens")
    names = list(numbers)
    meta = {
        "vocabulary": [names[number] for number in kept],
        "counts": counts[kept].tolist(),
        "sizes": {split: sizes[split] for split in SPLITS if split in sizes},
        "unknown": unknown,
    }
    (folder / "corpus.json").write_text(json.dumps(meta))


def _chunks(raw: dict[str, Path]) -> Iterator[tuple[str, Ids]]:
    """All the numbered tokens, with the split that each chunk belongs to.

    With no validation text, the training text is cut into 100 equal blocks. Of every 20, the
    tenth goes to validation and, unless there is test text, the last to test.
    """
    held_out = {} if "valid" in raw else {9: "valid", 19: "train" if "test" in raw else "test"}
    for split, path in raw.items():
        size = path.stat().st_size // 4
        for block in range(100):
            owner = held_out.get(block % 20, split) if split == "train" else split
            end = size * (block + 1) // 100
            for start in range(size * block // 100, end, _CHUNK):
                yield owner, np.fromfile(path, np.int32, min(_CHUNK, end - start), offset=4 * start)
