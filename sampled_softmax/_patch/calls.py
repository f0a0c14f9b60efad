"""An operation on logits, and the tables that say which ones need no logits."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

Function = Callable[..., Any]
Rule = TypeVar("Rule")


class NeedsLogits(Exception):
    """A rule cannot serve this call. The real one then runs, and says if anything is wrong."""


def only_if(condition: object) -> None:
    if not condition:
        raise NeedsLogits


def attempt(function: Function, *args: Any, **kwargs: Any) -> Any:
    """One call into torch, with arguments of the user's that it may refuse."""
    try:
        return function(*args, **kwargs)
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        raise NeedsLogits from error


class Call(NamedTuple):
    """An operation whose argument at ``place`` is the logits."""

    function: Function
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    place: int = 0

    def on(self, stand_in: Tensor) -> Any:
        args = *self.args[: self.place], stand_in, *self.args[self.place + 1 :]
        return attempt(self.function, *args, **self.kwargs)

    def argument(self, place: int, name: str, default: Any = None) -> Any:
        return self.args[place] if len(self.args) > place else self.kwargs.get(name, default)


def functions(names: str) -> set[Function]:
    """Every spelling of these, as ``__torch_function__`` gets it: method, function or property."""
    found: list[Any] = [
        getattr(x, name, None) for name in names.split() for x in (Tensor, torch, F)
    ]
    return {x if callable(x) else x.__get__ for x in found if callable(x) or hasattr(x, "__get__")}


def table(rules: dict[Rule, str]) -> dict[Function, Rule]:
    return {function: rule for rule, names in rules.items() for function in functions(names)}


def name_of(function: Any) -> str:
    name = getattr(function, "__name__", str(function))
    return str(getattr(function.__self__, "__name__", name) if name in _ACCESSORS else name)


_ACCESSORS = "__get__", "__set__"
