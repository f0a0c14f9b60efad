"""Trying a back end on the user's own card: one small problem, beside torch's operators."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._core.batch import Batch, batch_of_rows
from .._core.candidates import Candidates
from .._core.scorer import Scorer
from .._core.sparsity import sparse_rows
from . import plain
from .records import Filter, LossKernel, Needs, Pair, Problem, Reduction, RowStep, Thinning
from .tiled.passes import Entries

_ROWS = 21
_WIDTH = 48
_CLASSES = 300
_CANDIDATES = 64
_POINTS = 128
_NEEDS = Needs(hidden=True, table=True, sparse=False)
# Of an error's norm over the result's. Rounding may move one of a thinning's points to the next
# class, and the products may be in TF32.
_TOLERANCE = 0.02

Results = Sequence[Tensor | None]


def find_fault(backend: ModuleType, device: torch.device) -> str | None:
    """What is wrong with the back end there, if anything.

    A new thread has none of the caller's modes, such as autocast or a tracer's.
    """
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_find_fault, backend, device).result()


def _find_fault(backend: ModuleType, device: torch.device) -> str | None:
    for name, trial in _TRIALS.items():
        true = trial(plain, _Numbers(device))
        try:
            found = trial(backend, _Numbers(device))
        except Exception as error:  # Triton, its compilers and the driver each have their own kinds
            return f"{name} failed with {type(error).__name__}: {error}"
        if not all(map(_agree, found, true)):
            return f"{name} disagrees with torch's operators"
    return None


def _agree(found: Tensor | None, true: Tensor | None) -> bool:
    if found is None or true is None:
        return found is true
    if not true.is_floating_point():
        return found.equal(true)
    return bool((found - true).norm() <= _TOLERANCE * true.norm())


class _Numbers:
    """The same for each back end, from a generator of their own."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.generator = torch.Generator().manual_seed(0)

    def uniform(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=dtype).to(self.device)

    def ids(self, *shape: int) -> Tensor:
        return torch.randint(_CLASSES, shape, generator=self.generator).to(self.device)

    def problem(self) -> Problem:
        """Over every class."""
        target = self.ids(_ROWS, 1)
        hidden = 2 * self.uniform(_ROWS, _WIDTH) - 1
        weight = 2 * self.uniform(_CLASSES, _WIDTH) - 1
        return Problem(
            batch=Batch(hidden=hidden, target=target, valid=target >= 0),
            scorer=Scorer(weight=weight, bias=self.uniform(_CLASSES)),
            dtype=torch.float32,
            hits=target,
        )

    def thinning(self) -> Thinning:
        return Thinning(_POINTS, offsets=self.uniform(_ROWS, 1, dtype=torch.float64))


def _with_gradients(kernel: LossKernel, problem: Problem | Pair, count: int) -> Results:
    """The kernel's first ``count`` results, and the gradients of their sum."""
    results, saved = kernel.forward(problem)
    results = results[:count]
    return [*results, *kernel.backward(saved, [torch.ones_like(each) for each in results])]


def _statistics(backend: Any, numbers: _Numbers) -> Results:
    problem = numbers.problem()._replace(every_row=True, thinning=numbers.thinning())
    return _with_gradients(backend.statistics(problem, _NEEDS), problem, count=6)


def _sampled_loss(backend: Any, numbers: _Numbers) -> Results:
    ids = 4 * torch.arange(_CANDIDATES, device=numbers.device)[None]
    counts = 0.1 + numbers.uniform(1, _CANDIDATES, dtype=torch.float64)
    problem = numbers.problem()._replace(candidates=Candidates(ids, expected_counts=counts))
    reduction = Reduction(includes_target=True, loss_weights=None, mean=True)
    return _with_gradients(backend.reduced_loss(problem, _NEEDS, reduction), problem, count=1)


def _divergence(backend: Any, numbers: _Numbers) -> Results:
    def model() -> Problem:
        problem = numbers.problem()
        batch = batch_of_rows(problem.batch.hidden)
        return problem._replace(batch=batch, hits=None, every_row=True)

    student = model()._replace(thinning=numbers.thinning())
    pair = Pair(student=student, teacher=model(), num_classes=_CLASSES, beta=0.5)
    return _with_gradients(backend.divergence(pair, _NEEDS), pair, count=3)


def _top(backend: Any, numbers: _Numbers) -> Results:
    found: Results = backend.top(numbers.problem(), Filter(offered=None, withheld=None), 3)
    return found


def _class_sums(backend: Any, numbers: _Numbers) -> Results:
    """Of so many rows that a class's entries are summed in runs."""
    rows = 1000
    entries = Entries(grads=numbers.uniform(rows, 1), hidden=numbers.uniform(rows, _WIDTH))
    sums: Results = backend.passes.class_sums(numbers.ids(rows, 1) % 3, entries, 3, torch.float32)
    return sums


def _draw(backend: Any, numbers: _Numbers) -> Results:
    q = numbers.uniform(1, _CLASSES, dtype=torch.float64)
    sums = plain.tabulate(q / q.sum(), _CANDIDATES, "stratified")
    offset = numbers.uniform(1, 1, dtype=torch.float64)
    drawn: Candidates = backend.draw(sums, offset, numbers.ids(_ROWS, 1), None)
    return drawn


def _row_update(backend: Any, numbers: _Numbers) -> Results:
    table = torch.zeros(_CLASSES, _WIDTH, dtype=torch.float32, device=numbers.device)
    grad = sparse_rows(numbers.ids(1, _CLASSES), numbers.uniform(_CLASSES, _WIDTH), _CLASSES)
    step = RowStep(
        table=table,
        moments=numbers.uniform(_CLASSES, _WIDTH),
        last_step=table.new_zeros(_CLASSES, dtype=torch.long),
        steps=torch.zeros((), dtype=torch.long),
        lr=0.1,
        beta2=0.9,
        eps=1e-8,
        decay=0.0,
        shrink=1.0,
    )
    backend.update_rows(backend.coalesce(table, grad), step)
    return step.table, step.moments, step.last_step


_TRIALS: dict[str, Callable[[Any, _Numbers], Results]] = {
    "the kernel for log-probabilities": _statistics,
    "the kernel for a sampled loss": _sampled_loss,
    "the kernel for a divergence": _divergence,
    "the kernel for a frequent class": _class_sums,
    "the kernel for topk": _top,
    "the draw": _draw,
    "RowAdam's update": _row_update,
}
