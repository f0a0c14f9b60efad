"""How a back end says which calls it takes."""

from collections.abc import Callable
from typing import Any, TypeVar

Operation = TypeVar("Operation", bound=Callable[..., Any])


def serving(condition: Callable[..., object]) -> Callable[[Operation], Operation]:
    """The condition gets the operation's arguments, and may read no tensor's values."""

    def mark(operation: Operation) -> Operation:
        operation.serves = condition  # type: ignore[attr-defined]
        return operation

    return mark
