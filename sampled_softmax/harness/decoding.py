"""Bytes to text: the one place that handles gzip, byte-order marks, encodings and line ends."""

import codecs
import contextlib
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from .errors import UserError

BLOCK = 1 << 18
_MARKS = {  # UTF-32 first: its mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTAINERS = (b"%PDF-", b"PK\x03\x04", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")


@contextlib.contextmanager
def open_text(path: Path, fallback: str | None, remedy: str) -> Iterator[IO[str]]:
    """The file's text with ``\\n`` line ends. ``fallback`` is for files that are not Unicode."""
    encoding = "utf-8"
    try:
        encoding = _encoding(path, fallback)
        with io.TextIOWrapper(_open_bytes(path), encoding) as text:
            yield text
    except UnicodeError as error:
        line = _first_bad_line(path, encoding)
        raise UserError(f"{path}, line {line}, is not valid {encoding}: {remedy}") from error
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(f"{path} is a truncated or damaged gzip file") from error
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from error


def _open_bytes(path: Path) -> Any:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")


def _encoding(path: Path, fallback: str | None) -> str:
    with _open_bytes(path) as file:
        start = file.read(BLOCK)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if fallback and codecs.lookup(fallback).name.startswith(("utf-16", "utf-32")) and 0 in start:
        return fallback
    # Latin text in UTF-16 has a zero in every other byte, and next to none between.
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > 0.3 * len(start) and min(even, odd) < 0.01 * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    if 0 in start or start.startswith(_CONTAINERS):
        raise UserError(
            f"{path} is a binary file, not text (for UTF-16 or UTF-32 without a byte-order mark,"
            " pass --encoding, such as --encoding utf-16-le)"
        )
    return fallback if fallback and _first_bad_line(path, "utf-8") else "utf-8"


def _first_bad_line(path: Path, encoding: str) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    with _open_bytes(path) as file:
        try:
            while block := file.read(BLOCK):
                line += decoder.decode(block).count("\n")
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return line + error.object[: error.start].count(b"\n")
        except UnicodeError:
            return line
    return None
