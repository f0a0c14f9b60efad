"""The operations that a back end may implement, and which back end gets a call.

``plain`` has them all, in torch's operators, and says what each does. Another back end is a module
with those that it is good at, each of which says what it is ``serving``. Any other call goes to the
next back end, and in the end to ``plain``.
"""

import functools
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from .._torch.private import is_tracing
from . import compiled, plain
from .records import Problem
from .setting import VARIABLE, forced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_ORDINARY = {Tensor, nn.Parameter, type(None)}  # a subclass may have no memory of its own


def kernel(device: torch.device | str = "cpu") -> str:
    """Which code runs a float32 step on a device.

    The variable ``SAMPLED_SOFTMAX_KERNEL``, which is read once, forces the choice. One that this
    machine or this install lacks is an error.

    Args:
        device: such as ``"cpu"`` or ``"cuda:1"``.

    Returns:
        ``"avx512"``, ``"avx2"``, ``"portable"``, ``"triton"`` or ``"torch"``.

    Example:
        >>> kernel("meta")
        'torch'
    """
    names = (each.name_on(torch.device(device)) for each in _backends(forced()))
    return next(filter(None, names), "torch")


@functools.cache
def _backends(name: str) -> tuple[ModuleType, ...]:
    if name != "triton":
        return () if name == "torch" else (compiled,)
    try:
        from . import triton
    except ImportError as error:
        raise RuntimeError(
            f"{VARIABLE} asks for Triton, which failed to import: {error}"
        ) from error
    return (triton,) if triton.is_interpreted() else (triton, compiled)


def first_to_serve(reference: Callable[..., Result], *arguments: Any) -> Result:
    """It goes by devices, dtypes and options alone, so it serves for tensors without values too."""
    for backend in _backends(forced()):
        operation = getattr(backend, reference.__name__, None)
        if operation is not None and operation.serves(*arguments):
            return operation(*arguments)  # type: ignore[no-any-return]
    return reference(*arguments)


def _operation(
    reference: Callable[Arguments, Result], from_user: Callable[..., Iterable[Tensor | None]]
) -> Callable[Arguments, Result]:
    """``from_user`` picks the tensors that may be of a subclass. Those, and whatever is being
    traced, need torch's operators."""

    def call(*arguments: Any) -> Any:
        if is_tracing() or not _ORDINARY.issuperset(map(type, from_user(*arguments))):
            return reference(*arguments)  # type: ignore[call-arg]
        return first_to_serve(reference, *arguments)

    return call  # type: ignore[return-value]


def _operands(problem: Problem, *_: Any) -> tuple[Tensor | None, ...]:
    return problem.batch.hidden, problem.scorer.weight, problem.scorer.bias


tabulate = _operation(plain.tabulate, lambda q, *_: [q])
draw = _operation(plain.draw, lambda sums, uniform, target, _: [sums.expected, target])
log_sums = _operation(plain.log_sums, _operands)
statistics = _operation(plain.statistics, _operands)
reduced_loss = _operation(plain.reduced_loss, _operands)
top = _operation(plain.top, _operands)
rank = _operation(plain.rank, _operands)
coalesce = _operation(plain.coalesce, lambda _, grad: [grad])
to_dense = _operation(plain.to_dense, lambda _, grad: [grad])
norm = _operation(plain.norm, lambda tensors: tensors)
update_rows = _operation(plain.update_rows, lambda grad, step: [step.table, step.moments])
