"""The one kind of error that the command reports as a single line."""

import difflib
from collections.abc import Iterable


class UserError(Exception):
    """Something that the user can mend. The message names the cause and the remedy."""


def unknown(kind: str, name: str, valid: Iterable[str]) -> UserError:
    nearest = difflib.get_close_matches(name, list(valid), n=1, cutoff=0)[0]
    return UserError(f"unknown {kind} {name!r}; the nearest valid one is {nearest!r}")


def first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
