"""Opening a user's file as text."""

import contextlib
import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from .errors import UserError

BLOCK = 1 << 18  # characters that are read at a time


@contextlib.contextmanager
def open_text(
    path: Path, encoding: str = "", remedy: str = "save it as UTF-8"
) -> Iterator[IO[str]]:
    """With ``\\n`` line ends. No encoding is UTF-8, with or without a byte-order mark."""
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    try:
        with opener(path, "rt", encoding=encoding or "utf-8-sig") as file:
            yield file
    except UnicodeError as error:
        raise UserError(f"{path} is not text in {encoding or 'UTF-8'}: {remedy}") from error
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(f"{path} is a truncated or damaged gzip file") from error
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from error
