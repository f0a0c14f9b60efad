"""Functions that ``torch.compile`` calls without tracing them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Function = Callable[..., list[Tensor]]


def define_operator(name: str, schema: str, run: Function, fake: Function, *tags: Any) -> Function:
    """``schema`` lists the arguments. ``fake`` gives uninitialised results of the right shapes."""
    qualified = f"sampled_softmax::{name}"
    torch.library.define(qualified, f"({schema}) -> Tensor[]", tags=tags)
    torch.library.impl(qualified, "default", lambda *given: _unshared(run(*given), given))
    torch.library.register_fake(qualified, fake)
    operator: Function = getattr(torch.ops.sampled_softmax, name).default
    return operator


def _unshared(results: list[Tensor], arguments: Sequence[Any]) -> list[Tensor]:
    """The compiler takes each result for a contiguous tensor with memory of its own."""
    seen = set()
    for argument in arguments:
        for each in argument if isinstance(argument, list) else [argument]:
            if isinstance(each, Tensor):
                seen.add(each.untyped_storage())
    own = []
    for result in results:
        is_shared = result.untyped_storage() in seen or result.storage_offset()
        seen.add(result.untyped_storage())
        own.append(result.contiguous().clone() if is_shared else result.contiguous())
    return own
