"""The three kinds of rule, and the decorators that register one under its functions' names.

A rule gets the call, and raises ``NeedsLogits``, mostly by ``only_if``, if it cannot serve it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from ..calls import Call, Function, functions
from ..expression import Expression
from ..materialize import Deferred

Expressions = Expression | tuple[Expression, ...]
AttributeRule = Callable[[Deferred, Call], Any]
ViewRule = Callable[[Expression, Call], Expressions]
ReductionRule = Callable[[Expression, Call], Any]
Rule = TypeVar("Rule", bound=Callable[..., Any])


class View(NamedTuple):
    rule: ViewRule
    in_place: bool
    commutes: bool
    detaches: bool


ATTRIBUTES: dict[Function, AttributeRule] = {}
VIEWS: dict[Function, View] = {}
REDUCTIONS: dict[Function, ReductionRule] = {}


def attribute(*names: str) -> Callable[[Rule], Rule]:
    """For a function that needs no value of the tensor. The rule returns its result."""

    def register(rule: Rule) -> Rule:
        ATTRIBUTES.update(dict.fromkeys(functions(*names), rule))
        return rule

    return register


def view(
    *names: str, in_place: Sequence[str] = (), commutes: bool = False, detaches: bool = False
) -> Callable[[Rule], Rule]:
    """For a function whose result can be deferred too. The rule returns that result's expression,
    or one for each result. Among the call's arguments, each deferred tensor is its expression.

    Args:
        names: of the functions that return a new tensor.
        in_place: of those that write the same result to their first argument.
        commutes: whether the logits may also be the second argument.
        detaches: whether the result has no gradient.
    """

    def register(rule: Rule) -> Rule:
        for function in functions(*names):
            VIEWS[function] = View(rule, in_place=False, commutes=commutes, detaches=detaches)
        for function in functions(*in_place):
            VIEWS[function] = View(rule, in_place=True, commutes=False, detaches=False)
        return rule

    return register


def reduction(*names: str) -> Callable[[Rule], Rule]:
    """For a function with a few values for each row. The rule returns its result, which it computes
    from ``expression.source``."""

    def register(rule: Rule) -> Rule:
        REDUCTIONS.update(dict.fromkeys(functions(*names), rule))
        return rule

    return register
