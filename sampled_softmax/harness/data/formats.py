"""A file of any supported format, as a stream of text in which a newline ends each line."""

import csv
import functools
import itertools
import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..config import Config
from ..decoding import BLOCK, open_text
from ..errors import UserError, first_line
from .columns import as_lines, choose_column, is_numeric, named

LONGEST_RECORD = 1 << 28  # characters in one row of JSON Lines or CSV
_JSON = (".jsonl", ".ndjson", ".json")
_CSV = (".csv", ".tsv")
SUFFIXES = (*_JSON, *_CSV, ".parquet", ".txt", ".gz", ".tokens", ".raw")
_HEADER_WITHIN, _TITLES = 100, 2  # lines; how many above it may be as wide as it, comments aside
_SPACE = re.compile(r"\s*")
_AFTER_ELEMENT = re.compile(r"\s*[,\]]")


def read_file(path: Path, config: Config) -> Iterator[str]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".parquet":
        yield from _parquet(path, config.column)
        return
    remedy = "name its encoding with --encoding, such as --encoding cp1252 for Windows-1252"
    with open_text(path, config.encoding or None, remedy) as file:
        if suffix in _JSON:
            yield from _json(path, file, config.column)
        elif suffix in _CSV:
            yield from _csv(path, file, config.column)
        else:
            last = "\n"
            while block := file.read(BLOCK):
                yield (last := block)
            if not last.endswith("\n"):
                yield "\n"


def _records(path: Path, file: IO[str]) -> Iterator[str]:
    while line := file.readline(LONGEST_RECORD + 1):
        if len(line) > LONGEST_RECORD:
            raise UserError(
                f"{path} has a row longer than the limit, {LONGEST_RECORD:,} characters"
            )
        yield line


def _json(path: Path, file: IO[str], wanted: str) -> Iterator[str]:
    """JSON Lines, or one array. Rows are objects, or in an array also plain strings."""
    start = file.read(BLOCK)
    file.seek(0)
    rows = _array if start.lstrip("\ufeff \t\n").startswith("[") else _json_lines

    def values() -> Iterator[Any]:
        column = None
        for place, row in rows(path, file):
            if not isinstance(row, dict):
                yield row
                continue
            if column is None:
                numeric = [name for name in row if isinstance(row[name], int | float)]
                column = choose_column(path, list(row), numeric, wanted)
            if column not in row:
                raise UserError(f"{path}, {place}, has no {column!r}: check --column")
            yield row[column]

    return as_lines(path, values())


def _json_lines(path: Path, file: IO[str]) -> Iterator[tuple[str, Any]]:
    for number, line in enumerate(_records(path, file), 1):
        if line := line.lstrip("\ufeff").strip():
            try:
                row = json.loads(line)
            except (ValueError, RecursionError):
                row = None
            if not isinstance(row, dict):
                raise UserError(
                    f"{path}, line {number}, is not JSON Lines, which has one object a line, and"
                    " the file is not one array"
                )
            yield f"line {number}", row


def _array(path: Path, file: IO[str]) -> Iterator[tuple[str, Any]]:
    """The array's elements, with only a few of them in memory at a time."""
    text = file.read(BLOCK).partition("[")[2]
    at = 0
    for number in itertools.count(1):
        while not (found := _element(text, at)):
            more = file.read(max(BLOCK, len(text) - at))
            if number == 1 and not more and text.strip() == "]":
                return
            if not more or len(text) - at > LONGEST_RECORD:
                raise UserError(f"{path}, row {number} of its array, is cut short or is not JSON")
            text = text[at:] + more
            at = 0
        row, at = found
        yield f"row {number}", row
        if text[at - 1] == "]":
            break
    if text[at:].strip() or file.read(BLOCK).strip():
        raise UserError(f"{path} goes on after its array: JSON Lines needs one object a line")


def _element(text: str, at: int) -> tuple[Any, int] | None:
    """The value that starts here, and the place after the comma or bracket that follows it."""
    try:
        row, end = json.JSONDecoder().raw_decode(text, _SPACE.match(text, at).end())  # type: ignore[union-attr]
    except (ValueError, RecursionError):
        return None
    return (row, after.end()) if (after := _AFTER_ELEMENT.match(text, end)) else None


def _csv(path: Path, file: IO[str], wanted: str) -> Iterator[str]:
    csv.field_size_limit(LONGEST_RECORD)
    opening = list(itertools.islice(_records(path, file), _HEADER_WITHIN))
    skipped, delimiter = _find_header(path, opening, wanted)

    def lines() -> Iterator[str]:
        file.seek(0)
        return itertools.islice(_records(path, file), skipped, None)

    # Most TSV files quote nothing, so a field may start with a quote that never closes.
    is_plain_tsv = delimiter == "\t" and _has_a_row_a_line(lines())
    quote = None if is_plain_tsv else '"'
    reader = csv.reader(lines(), delimiter=delimiter, quotechar=quote, strict=True)
    rows = ([*map(_unquoted, row)] for row in reader) if is_plain_tsv else reader
    try:
        # Every CSV column holds text, and a lone one may have no header: only a name settles it.
        names = next(rows)
        index = names.index(choose_column(path, names, names, wanted))
        for row in rows:
            if max(len(row), len(names)) > 1 and not "".join(row).strip():  # blank, so no row
                continue
            if row and len(row) != len(names):
                raise csv.Error(f"it has {len(row)} fields and the header {len(names)}")
            yield from as_lines(path, row[index : index + 1] or [""])
    except csv.Error as error:
        line = reader.line_num + skipped
        raise UserError(f"{path}, line {line}, is not valid CSV: {error}") from error


def _has_a_row_a_line(lines: Iterator[str]) -> bool:
    return len({line.count("\t") for line in lines if line.strip()}) == 1


def _unquoted(field: str) -> str:
    """If it is quoted as a spreadsheet does that."""
    inside = field[1:-1]
    if len(field) > 1 and field[0] == field[-1] == '"' and '"' not in inside.replace('""', ""):
        return inside.replace('""', '"')
    return field


def _find_header(path: Path, opening: list[str], wanted: str) -> tuple[int, str]:
    """How many lines stand above the header, and the delimiter.

    The header names the text column. Where several lines do, a comment or a narrower one loses.
    """
    delimiters = "\t,;|" if ".tsv" in path.name.lower() else ",;\t|"
    ranked = []
    wide = [0]
    for number, line in enumerate(opening):
        if hint := re.fullmatch(r"(?i)sep=(.)\n?", line):  # Excel's
            delimiters = hint[1]
            continue
        delimiter = max(delimiters, key=line.count)
        cells = next(csv.reader([line], delimiter=delimiter), [])
        if width := sum(bool(cell.strip()) for cell in cells):
            comment = bool(re.match(r"#(?![,;\t|])|//", line))
            if sum(above >= width for above in wide) <= _TITLES:  # or it is a row of the table
                ranked.append((bool(named(cells, wanted)), not comment, width, -number, delimiter))
            wide.append(0 if comment else width)
    if not ranked:
        raise UserError(f"{path} is empty, or has no header in its first {_HEADER_WITHIN} lines")
    found, _, _, back, delimiter = max(ranked)
    if found and back:
        _say_once(f"{path}: the header is on line {1 - back}, and what is above it is not read")
    return -back, delimiter


@functools.cache
def _say_once(message: str) -> None:
    logging.getLogger(__name__).info("%s", message)


def _parquet(path: Path, wanted: str) -> Iterator[str]:
    import pyarrow
    import pyarrow.parquet

    try:
        with path.open("rb") as raw, pyarrow.parquet.ParquetFile(raw) as file:
            schema = file.schema_arrow
            numeric = [field.name for field in schema if is_numeric(str(field.type))]
            column = choose_column(path, schema.names, numeric, wanted)
            batches = file.iter_batches(1024, columns=[column])
            yield from as_lines(path, (v for batch in batches for v in batch[0].to_pylist()))
    except (pyarrow.ArrowException, OSError) as error:
        raise UserError(f"cannot read {path} as Parquet: {first_line(error)}") from error
