"""A call of a torch function on deferred logits, and how a rule declines it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

Function = Callable[..., Any]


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
    function: Function
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    position: int = 0  # of the logits among the arguments

    def on(self, stand_in: Tensor) -> Any:
        """The call's result if this tensor takes the place of the logits."""
        args = list(self.args)
        args[self.position] = stand_in
        return attempt(self.function, *args, **self.kwargs)

    def argument(self, position: int, name: str, default: Any = None) -> Any:
        if position < len(self.args):
            return self.args[position]
        return self.kwargs.get(name, default)

    def name(self) -> str:
        function: Any = self.function
        name = getattr(function, "__name__", str(function))
        if name in ("__get__", "__set__"):  # of a property
            return str(getattr(function.__self__, "__name__", name))
        return name


def functions(*names: str) -> set[Function]:
    """Every spelling of these, as ``__torch_function__`` gets it: method, function or property."""
    found = set()
    for name in names:
        for owner in (Tensor, torch, F):
            member: Any = getattr(owner, name, None)
            if callable(member):
                found.add(member)
            elif hasattr(member, "__get__"):
                found.add(member.__get__)
    return found


def replaced(arguments: Any, which: Callable[[Any], bool], by: Callable[[Any], Any]) -> Any:
    """The arguments with ``by(x)`` for each x that ``which`` picks, in containers too."""
    if type(arguments) in (tuple, list):
        return type(arguments)(replaced(each, which, by) for each in arguments)
    if type(arguments) is dict:
        return {key: replaced(each, which, by) for key, each in arguments.items()}
    if type(arguments) is slice:
        return slice(*replaced((arguments.start, arguments.stop, arguments.step), which, by))
    return by(arguments) if which(arguments) else arguments


def found_in(arguments: Any, which: Callable[[Any], bool]) -> list[Any]:
    found: list[Any] = []
    replaced(arguments, which, found.append)
    return found
