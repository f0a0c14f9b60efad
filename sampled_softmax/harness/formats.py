"""A file of any supported format, as a stream of text in which a newline ends each line."""

import csv
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from .config import Config
from .decoding import BLOCK, open_text
from .errors import UserError, first_line

LONGEST_RECORD = 1 << 28  # characters in one row of JSON Lines or CSV
_JSON, _CSV = (".jsonl", ".ndjson", ".json"), (".csv", ".tsv")
SUFFIXES = (*_JSON, *_CSV, ".parquet", ".txt", ".gz", ".tokens", ".raw")


def read_file(path: Path, config: Config) -> Iterator[str]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".parquet":
        yield from _parquet(path, config.column)
        return
    remedy = "name its encoding with --encoding, such as --encoding cp1252 for Windows-1252"
    with open_text(path, config.encoding or None, remedy) as file:
        if suffix in _JSON:
            yield from _json_lines(path, file, config.column)
        elif suffix in _CSV:
            yield from _csv(path, file, config.column)
        else:
            last = "\n"
            while block := file.read(BLOCK):
                yield (last := block)
            if not last.endswith("\n"):
                yield "\n"


def choose_column(where: object, names: Sequence[str], textual: Sequence[str], wanted: str) -> str:
    """The wanted column, else the one called text, else the only one that holds text."""
    matches = [name for name in names if wanted and name == wanted] or [
        name for name in names if name.strip().lower() == (wanted or "text").lower()
    ]
    if len(matches) == 1:
        return matches[0]
    if not wanted and not matches and len(textual) == 1:
        return textual[0]
    listed = ", ".join(repr(name[:30]) for name in names[:12])
    raise UserError(
        f"{where} has {len(matches) or 'no'} columns named {wanted or 'text'!r}: choose the text"
        f" column with --column, from {listed}"
    )


def as_lines(where: object, values: Iterable[Any]) -> Iterator[str]:
    """Each value as one or more lines. A null is an empty line, as it is in CSV."""
    for number, value in enumerate(values, 1):
        if not isinstance(value, str | None):
            kind = type(value).__name__
            raise UserError(f"{where}, row {number}, holds {kind}, not text: check --column")
        text = (value or "").replace("\r\n", "\n").replace("\r", "\n")
        yield text if text.endswith("\n") else text + "\n"


def _records(path: Path, file: IO[str]) -> Iterator[str]:
    while line := file.readline(LONGEST_RECORD + 1):
        if len(line) > LONGEST_RECORD:
            raise UserError(
                f"{path} has a row longer than the limit, {LONGEST_RECORD:,} characters"
            )
        yield line


def _json_lines(path: Path, file: IO[str], wanted: str) -> Iterator[str]:
    def values() -> Iterator[Any]:
        column = None
        for number, line in enumerate(_records(path, file), 1):
            if not (line := line.lstrip("\ufeff").strip()):
                continue
            try:
                row = json.loads(line)
            except (ValueError, RecursionError):
                row = None
            if not isinstance(row, dict):
                raise UserError(
                    f"{path}, line {number}, is not JSON Lines, which has one object a line"
                )
            if column is None:
                textual = [name for name in row if isinstance(row[name], str)]
                column = choose_column(path, list(row), textual, wanted)
            if column not in row:
                raise UserError(f"{path}, line {number}, has no {column!r}: check --column")
            yield row[column]

    return as_lines(path, values())


def _csv(path: Path, file: IO[str], wanted: str) -> Iterator[str]:
    csv.field_size_limit(LONGEST_RECORD)
    lines, skipped = _records(path, file), 0
    header = next(lines, "")
    delimiter = max("\t,;|" if ".tsv" in path.name.lower() else ",;\t|", key=header.count)
    if header.lower().startswith("sep=") and len(header.rstrip("\n")) == 5:  # Excel's hint
        delimiter, header, skipped = header[4], next(lines, ""), 1
    reader = csv.reader(itertools.chain([header], lines), delimiter=delimiter, strict=True)
    try:
        if not (names := next(reader, [])):
            raise UserError(f"{path} is empty, or its first line is not the header")
        # Every CSV column holds text, and a lone one may have no header: only a name settles it.
        index = names.index(choose_column(path, names, [], wanted))
        for row in reader:
            if len(row) < 2 <= len(names) and not "".join(row).strip():  # a blank line is no row
                continue
            if row and len(row) != len(names):
                raise csv.Error(f"it has {len(row)} fields and the header {len(names)}")
            yield from as_lines(path, row[index : index + 1] or [""])
    except csv.Error as error:
        line = reader.line_num + skipped
        raise UserError(f"{path}, line {line}, is not valid CSV: {error}") from error


def _parquet(path: Path, wanted: str) -> Iterator[str]:
    import pyarrow
    import pyarrow.parquet

    try:
        with path.open("rb") as raw, pyarrow.parquet.ParquetFile(raw) as file:
            schema = file.schema_arrow
            textual = [f.name for f in schema if str(f.type) in ("string", "large_string")]
            column = choose_column(path, schema.names, textual, wanted)
            batches = file.iter_batches(1024, columns=[column])
            yield from as_lines(path, (v for batch in batches for v in batch[0].to_pylist()))
    except (pyarrow.ArrowException, OSError) as error:
        raise UserError(f"cannot read {path} as Parquet: {first_line(error)}") from error
