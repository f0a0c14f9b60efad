"""Finds a file's header and separator, and has pandas read it as a table of strings."""

import csv
import gzip
import io
import re
import sys

import pandas as pd

SEPARATORS = ["::", "\t", ";", ",", "|"]
HEADER_WITHIN = 100  # lines
WIDE_TITLES = 2  # lines above the header that may have as many fields as it. More are data


def read_table(path, encoding, is_header):
    """The header or None, and the other rows, indexed by their lines' numbers.

    ``is_header`` tells whether a list of fields is one.
    """
    opener = gzip.open if str(path).lower().endswith(".gz") else open
    with opener(path, "rt", encoding=encoding) as file:
        text = file.read()
    if re.match(r'\s*\[?\s*\{\s*"', text):
        return from_json(text)
    return from_csv(text, is_header)


def from_json(text):
    """An object on each line, or one list of objects. Rows are numbered as lines."""
    has_lines = not text.lstrip().startswith("[")
    try:
        table = pd.read_json(io.StringIO(text), lines=has_lines, dtype=False)
    except ValueError as error:
        raise ValueError(f"it is neither an array nor lines of JSON objects: {error}") from None
    table.index += 1
    return list(table.columns), cleaned(table.astype(str).where(table.notna(), ""))


def from_csv(text, is_header):
    lines = text.split("\n")
    separators = SEPARATORS
    if re.fullmatch(r"(?i)sep=.[\s;,]*", lines[0]):  # Excel's
        separators = [lines[0][4]]
        lines[0] = ""
    unread = [place for place, line in enumerate(lines) if re.match(r"#(?![\t;,])", line)]
    for place in unread:
        lines[place] = ""

    filled = [place for place, line in enumerate(lines) if line.strip(" \t;,|")]
    if not filled:
        raise ValueError("it is empty")
    opening = {place: fields_of(lines[place], separators) for place in filled[:HEADER_WITHIN]}
    start = next((place for place, fields in opening.items() if is_header(fields)), None)
    header = opening.get(start)
    if header is None:
        start = filled[0]
    titles = [place for place in opening if place < start]
    if sum(width(opening[place]) >= width(header) for place in titles) > WIDE_TITLES:
        raise data_above(start + 1)
    if unread or titles:
        numbers = [str(place + 1) for place in sorted(unread + titles)]
        shown = ", ".join(numbers[:9]) + (", ..." if len(numbers) > 9 else "")
        print(
            f"titles or comments, not read: line {shown} ({len(numbers)} in all)", file=sys.stderr
        )

    # A second header, as of two exports in one file, would pass for a user and an item.
    for place in filled[filled.index(start) + 1 :]:
        line = lines[place]
        if not re.search(r"\d", line) and is_header(fields_of(line, separators)):
            raise data_above(place + 1)
    table = parsed(lines, start, separator_of(lines[start], separators))
    return header, table if header is None else table.iloc[1:]


def parsed(lines, start, separator):
    # Most files with tabs quote nothing, so a quote may never close. Then every line is a row.
    tabs = {line.count("\t") for line in lines[start:] if line.strip()}
    is_unquoted = separator == "\t" and len(tabs) == 1
    text = "\n" * start + "\n".join(lines[start:])
    table = pd.read_csv(
        io.StringIO(text.replace("::", "\t") if separator == "::" else text),
        sep="\t" if separator == "::" else separator,
        quoting=csv.QUOTE_NONE if is_unquoted else csv.QUOTE_MINIMAL,
        skiprows=start,
        header=None,
        dtype=str,
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
    )
    lines_in_row = 1 + sum(table[column].str.count("\n") for column in table)
    table.index = start + 1 + lines_in_row.cumsum() - lines_in_row
    table = cleaned(table)
    is_filled = table != ""
    last_column = is_filled.any().to_numpy().nonzero()[0][-1]
    table = table.loc[is_filled.any(axis=1)].iloc[:, : last_column + 1]
    table.attrs["separator"] = separator
    return table


def cleaned(table):
    return table.apply(lambda column: column.str.strip('" \t\n').str.normalize("NFC"))


def separator_of(line, separators):
    unquoted = re.sub('"[^"]*"', "", line)
    return next((each for each in separators if each in unquoted), r"\s+")


def fields_of(line, separators):
    separator = separator_of(line, separators)
    fields = line.split(None if separator == r"\s+" else separator)
    return [field.strip('" ') for field in fields]


def width(fields):
    return sum(map(bool, fields))


def data_above(line):
    return ValueError(f"line {line} is a header, but there is data above it")
