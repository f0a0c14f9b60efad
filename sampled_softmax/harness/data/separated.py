"""CSV and TSV. pandas reads the table, once its header and its separator have been found."""

import csv
import functools
import itertools
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from ..errors import UserError, first_line
from .columns import choose_column, named

LONGEST_FIELD = 1 << 28  # characters
_HEADER_WITHIN = 100  # lines
_SPARE_COLUMNS = 9  # so that a row of only separators may be wider than the header
_WIDE_TITLES = 2  # lines above the header that may have as many cells as it, comments aside


class Header(NamedTuple):
    """A line that may be the header. Of two, the greater is the likelier."""

    names_the_text: bool
    is_no_comment: bool
    width: int
    lines_below: int
    separator: str


def csv_values(path: Path, file: IO[str], wanted: str) -> Iterator[str]:
    import pandas

    csv.field_size_limit(LONGEST_FIELD)
    lines_above, separator = _find_header(path, file, wanted)

    def from_header() -> IO[str]:
        file.seek(0)
        for _ in range(lines_above):
            file.readline()
        return file

    # Most TSV files quote nothing, so a field may start with a quote that never closes.
    is_unquoted = separator == "\t" and _has_a_row_a_line(from_header())
    header_line = from_header().readline()
    try:
        chunks = pandas.read_csv(
            from_header(),
            sep=separator,
            quoting=csv.QUOTE_NONE if is_unquoted else csv.QUOTE_MINIMAL,
            header=None,
            names=range(header_line.count(separator) + _SPARE_COLUMNS),
            dtype=object,
            keep_default_na=False,
            skip_blank_lines=False,
            chunksize=1024,
            engine="python",  # the other does not tell a missing field from an empty one
        )
        rows = (_fields(row, is_unquoted) for chunk in chunks for row in chunk.values.tolist())
        yield from _text_column(path, rows, wanted)
    except (pandas.errors.ParserError, csv.Error) as error:
        counted = ", counting from the header" if lines_above else ""
        raise UserError(f"{path} is not valid CSV: {first_line(error)}{counted}") from error


def _text_column(path: Path, rows: Iterator[list[str]], wanted: str) -> Iterator[str]:
    # Every CSV column holds text, and a lone one may have no header: only a name settles it.
    names = next(rows)
    index = names.index(choose_column(path, names, names, wanted))
    for number, fields in enumerate(rows, 1):
        if not "".join(fields).strip():
            if len(names) == 1:  # with more columns, a blank line is no row
                yield "".join(fields)
        elif len(fields) == len(names):
            yield fields[index]
        else:
            raise UserError(
                f"{path} is not valid CSV: row {number} has {len(fields)} fields, and the header"
                f" {len(names)}"
            )


def _has_a_row_a_line(file: IO[str]) -> bool:
    return len({line.count("\t") for line in file if line.strip()}) == 1


def _fields(row: list[object], is_unquoted: bool) -> list[str]:
    """Those that the row has. pandas fills it up with others that are no strings."""
    fields = [field for field in row if isinstance(field, str)]
    return [_without_quotes(field) for field in fields] if is_unquoted else fields


def _without_quotes(field: str) -> str:
    """If it is quoted as a spreadsheet does that."""
    if re.fullmatch(r'"(?:[^"]|"")*+"', field):
        return field[1:-1].replace('""', '"')
    return field


def _find_header(path: Path, file: IO[str], wanted: str) -> tuple[int, str]:
    """How many lines stand above the header, and the separator."""
    lines = list(itertools.islice(file, _HEADER_WITHIN))
    separators = "\t,;|" if ".tsv" in path.name.lower() else ",;\t|"
    headers: list[Header] = []
    for number, line in enumerate(lines):
        if re.fullmatch(r"(?i)sep=.\n?", line):  # Excel's
            separators = line[4]
            continue
        separator = max(separators, key=line.count)
        cells = next(csv.reader([line], delimiter=separator), [])
        header = Header(
            names_the_text=bool(named(cells, wanted)),
            is_no_comment=not re.match(r"#(?![,;\t|])|//", line),
            width=sum(bool(cell.strip()) for cell in cells),
            lines_below=len(lines) - number,
            separator=separator,
        )
        as_wide = sum(each.is_no_comment and each.width >= header.width for each in headers)
        if header.width and as_wide <= _WIDE_TITLES:  # or it is a row of the table
            headers.append(header)
    if not headers:
        raise UserError(f"{path} is empty, or has no header in its first {_HEADER_WITHIN} lines")
    best = max(headers)
    lines_above = len(lines) - best.lines_below
    if best.names_the_text and lines_above:
        _say_once(f"{path}: the header is on line {lines_above + 1}, and what is above is not read")
    return lines_above, best.separator


@functools.cache
def _say_once(message: str) -> None:
    logging.getLogger(__name__).info("%s", message)
