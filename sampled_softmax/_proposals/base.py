"""What every proposal has: q, and when to compute it again."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from .. import _kernels
from .._batch import Batch
from .._checks import check_count, require
from .._resizing import resized
from .lesson import Classes
from .stored import Stored, from_first_release


def stamp(tensor: Tensor) -> tuple[int, int]:
    """It changes when the tensor is replaced or written to, as long as the old one is alive."""
    return id(tensor), 0 if tensor.is_inference() else tensor._version


class Proposal(Stored):
    """Base of all proposals. Define ``weights``; to learn from training, also ``observe``.

    Keep state with ``register_table``. A table is a buffer that ``.half()`` does not round,
    ``to_empty`` does not wipe and DDP does not broadcast.

    Example:
        >>> class Harmonic(Proposal):
        ...     def weights(self):
        ...         return 1 / torch.arange(1, self.num_classes + 1)
        >>> Harmonic(2).probs
        tensor([0.6667, 0.3333], dtype=torch.float64)
    """

    clusters = 1  # rows of q; see _order
    steps: Tensor  # that a proposal with `observe` has learned from

    _stale = True  # whether a learned q has yet to be computed
    _computed: tuple[Any, ...] = (None,)  # the last refresh: stamps, what they are of, and q
    _counted: tuple[object, Tensor | None, int] = None, None, 0  # `steps`, as the host last knew it

    def __init__(self, num_classes: int) -> None:
        super().__init__()
        check_count("num_classes", num_classes)
        self.num_classes = num_classes
        if self._learns:
            self.register_table("steps", torch.tensor(0, device="cpu"))
            self._reserve_probs()

    def weights(self) -> Tensor:
        """Positive weights of shape (num_classes,), in proportion to q."""
        raise NotImplementedError(f"{type(self).__name__} must define weights()")

    def observe(self, batch: Batch, classes: Classes) -> None:
        """Learn from a training step, after its candidates were drawn. No gradient is kept."""

    @property
    def probs(self) -> Tensor:
        """The q that the next step draws from, in float64."""
        if self._learns:  # q lags behind what was learned, so it is state too
            if self._stale:
                self.refresh()
            return self._buffers["probs"]  # type: ignore[return-value]
        if self._computed[0] != [*map(stamp, self._named_tables().values())]:
            self.refresh()
        return self._computed[2]  # type: ignore[no-any-return]

    def refresh(self) -> None:
        """Recompute q from ``weights()``. Training does so by itself, ever more rarely."""
        name = f"{type(self).__name__}.weights()"
        with torch.inference_mode(False), torch.no_grad():
            weights = self.weights().to(self._device, torch.float64)
            if weights.shape != self._shape:
                raise ValueError(f"{name} must have shape {self._shape}, got {(*weights.shape,)}")
            total = weights.sum(-1, keepdim=True)
            require((weights.amin() > 0) & total.isfinite(), f"{name} must be positive and finite")
            q = torch.div(weights, total, out=_kernels.on_huge_pages(torch.empty_like(weights)))
        if self._learns:
            self._buffers["probs"], self._stale = q, False
        sources = [q] if self._learns else [*self._named_tables().values()]
        self._computed = [*map(stamp, sources)], sources, q

    @torch.no_grad()
    def resize(self, num_classes: int) -> None:
        """Add classes at the end, or drop the last ones. The layer's ``resize`` calls this.

        A table with a row for each class gets rows of its mean. Override this for other state.
        """
        check_count("num_classes", num_classes)
        trial = copy.copy(self)  # a failure leaves this one as it was
        trial._buffers, trial.num_classes = dict(self._buffers), num_classes
        with torch.inference_mode(False):
            trial._buffers.update(self._resized_tables(num_classes))
        trial.refresh()
        self._buffers.update(trial._buffers)
        self.num_classes, self._computed, self._stale = num_classes, trial._computed, trial._stale

    def _resized_tables(self, size: int) -> dict[str, Tensor]:
        tables = self._named_tables().items()
        return {
            name: resized(table, size)
            for name, table in tables
            if table.shape[:1] == (self.num_classes,) and (name != "probs" or not self._learns)
        }

    def extra_repr(self) -> str:
        return str(self.num_classes)

    def _order(self, hidden: Tensor) -> Tensor | None:
        """A permutation of the rows whose k-th equal slice is to use ``probs[k]``."""
        return None

    def _row_samples(self, m: int) -> int:
        """How many of m candidates are a row's own."""
        return 0

    def _studies(self, rows: int) -> Tensor | None:
        """The ids whose vectors the next ``observe`` reads, for a tower to compute."""
        return None

    def _inspect(self, batch: Batch) -> None:
        """Warn if a training step's targets break what this proposal assumes."""

    @property
    def _learns(self) -> bool:
        return type(self).observe is not Proposal.observe

    @property
    def _reads_hidden(self) -> bool:
        return self._learns

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.num_classes,) if self.clusters == 1 else (self.clusters, self.num_classes)

    def _vouches_for(self, q: Tensor) -> bool:
        """Whether ``q`` is as ``refresh`` left it, and so needs no check."""
        return bool(self._computed[0] == [stamp(q)])

    def _reserve_probs(self) -> None:
        """Tools list a module's buffers before ``weights`` can be called, so q starts uniform."""
        uniform = torch.full(self._shape, 1 / self.num_classes, dtype=torch.float64, device="cpu")
        self.register_table("probs", uniform)

    @torch.no_grad()
    def _learn(self, batch: Batch, classes: Classes) -> None:
        self._inspect(batch)
        if not self._learns:
            return
        self.observe(batch, classes)
        steps = self._steps_taken() + 1
        self._note(self.steps.add_(1), steps)
        # A refresh costs O(V), so the wait grows with V. It is short while q still moves fast.
        size = self.clusters * self.num_classes
        wait = min(max(steps // 2, size >> 16, 1), max(128, size >> 12))
        if steps % (1 << wait.bit_length() - 1) == 0:
            self.refresh()

    def _steps_taken(self) -> int:
        """``steps``, which is read from its device only after someone else has written it."""
        (known, _, steps), counter = self._counted, self.steps
        return steps if known == stamp(counter) else int(counter)

    def _note(self, counter: Tensor, steps: int) -> None:
        vars(self)["_counted"] = stamp(counter), counter, steps

    def _move(self, device: torch.device) -> None:
        steps = self._steps_taken() if self._learns else None
        super()._move(device)
        if steps is not None:
            self._note(self.steps, steps)

    def _settle(self) -> None:
        if self._learns and self._stale:
            self.refresh()

    def _save_to_state_dict(self, *args: Any) -> None:
        self._settle()
        super()._save_to_state_dict(*args)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._settle()  # or the q that is loaded would be computed again
        super()._load_from_state_dict(*args)

    def _replicate_for_data_parallel(self) -> Self:
        self._stale = True  # a replica's tables are written through, but its q is thrown away
        return super()._replicate_for_data_parallel()  # type: ignore[no-untyped-call, no-any-return]

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()  # type: ignore[no-untyped-call]
        return {key: state[key] for key in state if key not in ("_computed", "_counted", "_handle")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        old = "_probs" in state
        super().__setstate__(from_first_release(state, self._learns) if old else state)
