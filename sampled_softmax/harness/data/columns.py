"""The text column of a table, whatever its format."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..errors import UserError


def named(names: Sequence[str], wanted: str) -> list[str]:
    return [name for name in names if wanted and name == wanted] or [
        name for name in names if name.strip().lower() == (wanted or "text").lower()
    ]


def choose_column(where: object, names: Sequence[str], textual: Sequence[str], wanted: str) -> str:
    """The wanted column, else the one called text, else the only one that holds text."""
    matches = named(names, wanted)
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
