"""A file of any supported format, as a stream of text in which a newline ends each line."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..config import Config
from ..decoding import BLOCK, open_text
from ..errors import UserError, first_line
from .columns import as_lines, choose_column, is_numeric
from .separated import csv_values

_JSON = (".jsonl", ".ndjson", ".json")
_CSV = (".csv", ".tsv")
SUFFIXES = (*_JSON, *_CSV, ".parquet", ".txt", ".gz", ".tokens", ".raw")
_NAME_THE_ENCODING = (
    "if it is no binary file, name its encoding, such as --encoding utf-16, or --encoding cp1252"
    " for Windows-1252"
)


def read_file(path: Path, config: Config) -> Iterator[str]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".parquet":
        yield from as_lines(path, _parquet_values(path, config.column))
        return
    with open_text(path, config.encoding, _NAME_THE_ENCODING) as file:
        if suffix in _JSON:
            yield from as_lines(path, _json_values(path, file, config.column))
        elif suffix in _CSV:
            yield from as_lines(path, csv_values(path, file, config.column))
        else:
            yield from _blocks(file)


def _blocks(file: IO[str]) -> Iterator[str]:
    block = "\n"
    for block in iter(lambda: file.read(BLOCK), ""):
        yield block
    if not block.endswith("\n"):
        yield "\n"


def _json_values(path: Path, file: IO[str], wanted: str) -> Iterator[Any]:
    """Rows are objects, or in an array also plain strings."""
    column = None
    for place, row in _json_rows(path, file):
        if not isinstance(row, dict):
            yield row
            continue
        if column is None:
            numeric = [name for name in row if isinstance(row[name], int | float)]
            column = choose_column(path, list(row), numeric, wanted)
        if column not in row:
            raise UserError(f"{path}, {place}, has no {column!r}: check --column")
        yield row[column]


def _json_rows(path: Path, file: IO[str]) -> Iterator[tuple[str, Any]]:
    """One array, or JSON Lines. pandas would take a row that lacks the text for one with a null."""
    is_array = file.read(BLOCK).lstrip().startswith("[")
    file.seek(0)
    if is_array:
        for number, row in enumerate(_parsed(str(path), file.read()), 1):
            yield f"row {number}", row
        return
    for number, line in enumerate(file, 1):
        if line.strip():
            # Files that were joined may each have brought a byte-order mark.
            yield f"line {number}", _parsed(f"{path}, line {number},", line.lstrip("\ufeff"))


def _parsed(where: str, text: str) -> Any:
    try:
        return json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise UserError(
            f"{where} is not JSON ({error}). A file must be one array, or have one object a line"
        ) from error


def _parquet_values(path: Path, wanted: str) -> Iterator[Any]:
    import pyarrow
    import pyarrow.parquet

    try:
        with path.open("rb") as raw, pyarrow.parquet.ParquetFile(raw) as file:
            schema = file.schema_arrow
            numeric = [field.name for field in schema if is_numeric(str(field.type))]
            column = choose_column(path, schema.names, numeric, wanted)
            for batch in file.iter_batches(1024, columns=[column]):
                yield from batch[0].to_pylist()
    except (pyarrow.ArrowException, OSError) as error:
        raise UserError(f"cannot read {path} as Parquet: {first_line(error)}") from error
