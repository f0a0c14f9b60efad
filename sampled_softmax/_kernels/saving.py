"""Saving a named tuple for the backward pass.

Its tensors must go through ``save_for_backward``, so that autograd notices a write to them, and
checkpointing and offloading see them. The rest stays on the context.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor


class _Saved:
    """Stands in a record for a tensor that autograd holds."""


def save(ctx: Any, record: Any, unchecked: Sequence[Tensor | None] = ()) -> None:
    """``unchecked`` tensors stay on the context, and may be written to before the backward pass."""
    tensors = []

    def take(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        for each in unchecked:
            if value is each:
                return value
        tensors.append(value)
        return _Saved

    ctx.record = _mapped(record, take)
    ctx.save_for_backward(*tensors)


def load(ctx: Any) -> Any:
    tensors = list(ctx.saved_tensors)
    return _mapped(ctx.record, lambda value: tensors.pop(0) if value is _Saved else value)


def _mapped(value: Any, function: Callable[[Any], Any]) -> Any:
    if isinstance(value, list):
        return [_mapped(each, function) for each in value]
    if isinstance(value, tuple):
        return type(value)(*[_mapped(each, function) for each in value])
    return function(value)
