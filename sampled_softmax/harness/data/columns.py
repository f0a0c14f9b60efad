"""The text column of a table, whatever its format."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..errors import UserError

_ID = re.compile(r"(?i)(^|[\W_])(id|uid|uuid|guid|key|url|hash)$|(?-i:[a-z]I[dD]$)")


def named(names: Sequence[str], wanted: str) -> list[str]:
    return [name for name in names if wanted and name == wanted] or [
        name for name in names if name.strip().lower() == (wanted or "text").lower()
    ]


def choose_column(where: object, names: Sequence[str], numeric: Sequence[str], wanted: str) -> str:
    """The wanted column, else the one called text, else the only one that holds no numbers.

    Beside a list of turns, say, the only strings may be ids.
    """
    matches = named(names, wanted)
    if len(matches) == 1:
        return matches[0]
    others = [name for name in names if name not in numeric]
    if not wanted and not matches and len(others) == 1 and not _ID.search(others[0]):
        return others[0]
    listed = ", ".join(repr(name[:30]) for name in names[:12])
    raise UserError(
        f"{where} has {len(matches) or 'no'} columns named {wanted or 'text'!r}: choose the text"
        f" column with --column, from {listed}"
    )


def is_numeric(type_name: str) -> bool:
    """Of Arrow's types, as ``datasets`` also names them."""
    return type_name.startswith(("int", "uint", "float", "double", "bool", "date", "time"))


def as_lines(where: object, values: Iterable[Any]) -> Iterator[str]:
    """Each value as one or more lines. A null is an empty line, as it is in CSV."""
    for number, value in enumerate(values, 1):
        if not isinstance(value, str | None):
            kind = type(value).__name__
            raise UserError(f"{where}, row {number}, holds {kind}, not text: check --column")
        text = (value or "").replace("\r\n", "\n").replace("\r", "\n")
        yield text if text.endswith("\n") else text + "\n"
