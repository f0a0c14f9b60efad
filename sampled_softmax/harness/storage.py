"""Versioned files that are written whole or not at all."""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch

from .errors import UserError

FORMAT = 1  # of every JSON file and checkpoint that the command writes


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    with partial.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def refuse_to_overwrite(out: Path, overwrite: bool, other_remedy: str = "") -> None:
    if out.exists() and not out.is_dir():
        raise UserError(f"--out {out} is a file, not a folder")
    if not overwrite and written_before(out):
        raise UserError(
            f"{out} already holds a run: choose another --out, or pass --overwrite to replace"
            f" it{other_remedy}"
        )


def written_before(out: Path) -> list[Path]:
    names = ("results.json", "report.html", "variance.json", "bench.json", "perplexity.png")
    runs = {
        file.parent
        for name in ("metrics.jsonl", "checkpoint.pt")
        for file in out.glob(f"*-seed*/{name}")
    }
    return [out / name for name in names if (out / name).exists()] + sorted(runs)


def write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic(path) as file:
        text = json.dumps({"format": FORMAT, **content}, indent=1, allow_nan=False)
        file.write(text.encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        return _versioned(path, json.loads(path.read_bytes()))
    except ValueError as error:
        raise UserError(f"{path} is truncated or damaged: it is not valid JSON") from error


def write_checkpoint(path: Path, content: dict[str, Any]) -> None:
    with atomic(path) as file:
        torch.save({"format": FORMAT, **content}, file)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """``path`` is a checkpoint, or a folder with exactly one below it."""
    if path.is_dir():
        found = sorted(path.glob("checkpoint.pt")) or sorted(path.glob("*/checkpoint.pt"))
        if len(found) != 1:
            remedy = f"name one, such as {found[0]}" if found else "did the run diverge early?"
            raise UserError(f"{path} holds {len(found)} checkpoints: {remedy}")
        path = found[0]
    if not path.exists():
        raise UserError(f"no such checkpoint: {path}")
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not compare the checksums
            if archive.testzip():
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive fails in many ways
        raise UserError(
            f"checkpoint {path} is truncated or damaged, or not a checkpoint"
        ) from error
    return _versioned(path, content)


def _versioned(path: Path, content: Any) -> dict[str, Any]:
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise UserError(f"{path} was not written by sampled-softmax")
    if content["format"] > FORMAT:
        raise UserError(
            f"{path} has format {content['format']}: upgrade sampled-softmax to read it"
        )
    return content
