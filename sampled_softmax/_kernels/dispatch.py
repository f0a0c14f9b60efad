"""The operations that a back end may implement, and which back end gets a call.

``plain`` has them all, in torch's operators, and says what each does. Another back end is a module
with those that it is good at, each of which says what it is ``serving``. Any other call goes to the
next back end, and in the end to ``plain``.
"""

import functools
import warnings
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from .._torch.private import is_tracing
from . import compiled, plain
from .records import Pair, Problem
from .self_check import find_fault
from .setting import VARIABLE, forced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_ORDINARY = {Tensor, nn.Parameter}  # a subclass may have no memory of its own
_TRITONS_DEVICE = "cuda"  # as torch calls AMD's cards too


def kernel(device: torch.device | str = "cpu") -> str:
    """Which code runs a float32 step on a device.

    On a CUDA card that is Triton, if its kernels pass a small check there, which the first call
    runs. The variable ``SAMPLED_SOFTMAX_KERNEL``, which is read once, forces the choice. One that
    this machine or this install lacks is an error.

    Args:
        device: such as ``"cpu"`` or ``"cuda:1"``.

    Returns:
        ``"avx512"``, ``"avx2"``, ``"portable"``, ``"triton"`` or ``"torch"``.

    Example:
        >>> kernel("meta")
        'torch'
    """
    device = torch.device(device)
    names = (each.name_on(device) for each in _backends(device))
    return next(filter(None, names), "torch")


def _backends(device: torch.device) -> tuple[ModuleType, ...]:
    name = forced()
    if name == "triton":
        return _forced_triton()
    if not name and device.type == _TRITONS_DEVICE:
        return _checked_triton(_with_index(device))
    return () if name == "torch" else (compiled,)


@functools.cache
def _forced_triton() -> tuple[ModuleType, ...]:
    try:
        from . import triton
    except ImportError as error:
        raise RuntimeError(
            f"{VARIABLE} asks for Triton, which failed to import: {error}"
        ) from error
    return (triton,) if triton.is_interpreted() else (triton, compiled)


@functools.cache
def _checked_triton(device: torch.device) -> tuple[ModuleType, ...]:
    try:
        from . import triton
    except (ImportError, AttributeError) as error:  # a version before 3.6 lacks some names
        fault: str | None = f"Triton 3.6 or later failed to import: {error}"
    else:
        fault = find_fault(triton, device)
        if fault is None:
            return (triton,)
    warnings.warn(
        f"sampled_softmax takes torch's operators on {device}, which are slower than its Triton"
        f" kernels, since {fault}. {VARIABLE}=torch takes them without this warning",
        stacklevel=1,
    )
    return ()


def _with_index(device: torch.device) -> torch.device:
    """As a tensor there has it, so that a card is checked once."""
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", torch.cuda.current_device())
    return device


def first_to_serve(
    reference: Callable[..., Result], device: torch.device, *arguments: Any
) -> Result:
    """It goes by devices, dtypes and options alone, so it serves for tensors without values too."""
    for backend in _backends(device):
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
        tensors = [each for each in from_user(*arguments) if each is not None]
        if is_tracing() or not tensors or not _ORDINARY.issuperset(map(type, tensors)):
            return reference(*arguments)  # type: ignore[call-arg]
        return first_to_serve(reference, tensors[0].device, *arguments)

    return call  # type: ignore[return-value]


def _operands(problem: Problem, *_: Any) -> tuple[Tensor | None, ...]:
    return problem.batch.hidden, problem.scorer.weight, problem.scorer.bias


def _operands_of_pair(pair: Pair, *_: Any) -> tuple[Tensor | None, ...]:
    return _operands(pair.student) + _operands(pair.teacher)


tabulate = _operation(plain.tabulate, lambda q, *_: [q])
draw = _operation(plain.draw, lambda sums, uniform, target, _: [sums.expected, target])
log_sums = _operation(plain.log_sums, _operands)
statistics = _operation(plain.statistics, _operands)
reduced_loss = _operation(plain.reduced_loss, _operands)
divergence = _operation(plain.divergence, _operands_of_pair)
top = _operation(plain.top, _operands)
rank = _operation(plain.rank, _operands)
coalesce = _operation(plain.coalesce, lambda _, grad: [grad])
to_dense = _operation(plain.to_dense, lambda _, grad: [grad])
norm = _operation(plain.norm, lambda tensors: tensors)
update_rows = _operation(plain.update_rows, lambda grad, step: [step.table, step.moments])
