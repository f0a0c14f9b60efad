"""What every proposal has: q, when to compute it again, and what a step may ask of it."""

import copy
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.candidates import Candidates
from .._core.checks import check_count, on_host, require
from .._core.devices import with_float64
from .._core.memory import filled, on_huge_pages
from .._core.resizing import resized
from .._kernels.records import LogSums, Problem
from .._migrations.states import proposal_state
from .._torch.state_dict import VersionedBuffers
from .cached import Cached
from .classes import Classes

BY_ID: weakref.WeakValueDictionary[int, "Proposal"] = weakref.WeakValueDictionary()


# From groups (n, 1) and ids (n, j), how often each id is expected in that group's sample
ExpectedCounts = Callable[[Tensor, Tensor], Tensor]


class RowSample(Protocol):
    """A named tuple of tensors, with candidates that were drawn for each row alone, as ``Indexed``
    draws them. The kernels know only a group's candidates, so these score themselves."""

    @property
    def target_ratios(self) -> Tensor:
        """(N, T): each target's expected count in its group's sample, over its count in all."""

    def __iter__(self) -> Iterator[Tensor]: ...

    def log_sums(self, problem: Problem, keeps_hits: bool, sparse: bool) -> LogSums:
        """Over these and the problem's candidates together. ``keeps_hits`` is for these."""

    def ids_in_use(self) -> Tensor: ...

    def renumbered(self, new_ids: Callable[[Tensor], Tensor]) -> "RowSample": ...

    def squared(self) -> "RowSample":
        """With the squares of its counts."""


class Snapshot(NamedTuple):
    """What one step needs of a proposal besides q. Later learning leaves it as it is."""

    # From the hidden states, a permutation of the rows whose k-th equal slice is to use probs[k]
    order: Callable[[Tensor], Tensor] | None = None
    # From the rows, their groups' samples, uniform numbers (2, N) and r, r candidates for each row
    draw_rows: Callable[[Batch, Candidates, ExpectedCounts, Tensor, int], RowSample] | None = None
    ids_needed: range = range(0)  # whose vectors the proposal will read, for a tower to compute


class Proposal(VersionedBuffers):
    """Base of all proposals. Define ``weights``; to learn from training, also ``observe``.

    Keep state with ``register_table``. A table is a buffer that ``.half()`` does not round,
    ``to_empty`` does not wipe and DDP does not broadcast.

    Args:
        num_classes: the number of classes V.

    Example:
        >>> class Harmonic(Proposal):
        ...     def weights(self):
        ...         return 1 / torch.arange(1, self.num_classes + 1)
        >>> Harmonic(2).probs
        tensor([0.6667, 0.3333], dtype=torch.float64)
    """

    clusters = 1  # rows of q; see Snapshot.order
    steps: Tensor  # that a proposal with `observe` has learned from
    _stale = True  # whether a learned q has yet to be computed

    def __init__(self, num_classes: int) -> None:
        super().__init__()
        check_count("num_classes", num_classes)
        self.num_classes = num_classes
        self._start_process_state()
        if self._learns:
            self.register_table("steps", torch.tensor(0, device="cpu"))
            self._reserve_probs()

    def weights(self) -> Tensor:
        """For a subclass to define. The class's docstring has an example.

        Returns:
            Positive numbers in proportion to q, (V,).
        """
        raise NotImplementedError(f"{type(self).__name__} must define weights()")

    def observe(self, batch: Batch, classes: Classes) -> None:
        """For a subclass that learns. It is called after each step's draw, without gradients.

        Args:
            batch: the step's ``hidden`` (N, d), ``target`` (N, T) and ``valid`` (N, T).
            classes: the layer's ``weight`` (V, d), its ``bias`` (V,), and how it scores a row.

        Example:
            >>> class Latest(Proposal):
            ...     last = 0
            ...     def observe(self, batch, classes):
            ...         self.last = int(batch.target[-1, 0])
            ...     def weights(self):
            ...         return 1.0 + (torch.arange(self.num_classes) == self.last)
        """

    @property
    def probs(self) -> Tensor:
        """The q that the next step draws from, in float64."""
        if self._learns:  # q lags behind what was learned, so it is state too
            self._bring_up_to_date()
            return self._buffer("probs")
        return self._fixed_probs.get(self._computed_probs, *self._protected().values())

    def refresh(self) -> None:
        """Recompute q from ``weights()``. Training does so by itself, ever more rarely.

        Example:
            >>> from sampled_softmax import LearnedUnigram
            >>> proposal = LearnedUnigram(2)
            >>> proposal.counts[1] = 2
            >>> proposal.refresh()
            >>> proposal.probs
            tensor([0.2500, 0.7500], dtype=torch.float64)
        """
        q = self._computed_probs()
        if self._learns:
            self._store("probs", q)
            self._stale = False
            q = self._buffer("probs")
        else:
            self._fixed_probs.set(q, *self._protected().values())
        self._probs_check.set(None, q)

    @torch.no_grad()
    def resize(self, num_classes: int) -> None:
        """Add classes at the end, or drop the last ones. The layer's ``resize`` calls this.

        A table with a row for each class gets rows of its mean. Override this for other state.

        Args:
            num_classes: the new V.

        Example:
            >>> from sampled_softmax import LearnedUnigram
            >>> proposal = LearnedUnigram(2)
            >>> proposal.resize(4)
            >>> proposal.probs.shape
            torch.Size([4])
        """
        check_count("num_classes", num_classes)
        trial = copy.copy(self)  # a failure leaves this one as it was
        trial._replace_buffers({name: each.clone() for name, each in self._protected().items()})
        trial._replace_buffers(self._resized_buffers(num_classes))
        trial.num_classes = num_classes
        trial.refresh()
        self._replace_buffers(trial._protected())
        self.num_classes = num_classes
        self._stale = trial._stale
        self._start_process_state()

    def extra_repr(self) -> str:
        return str(self.num_classes)

    # All that a step may ask, besides the public members. These names are private so that they
    # are no promise, and cannot clash with those in a user's subclass.

    _handle: Tensor  # its key in BY_ID, since compiled code passes only tensors

    @property
    def _reads_hidden(self) -> bool:
        """Whether it needs the rows as they are scored."""
        return self._learns

    def _row_samples(self, m: int) -> int:
        """How many of m candidates it draws for each row alone."""
        return 0

    def _empty_row_sample(self, batch: Batch, slots: int, r: int) -> RowSample | None:
        """Uninitialised, so that ``torch.compile`` knows its shapes."""
        return None

    def _snapshot(self, batch: Batch) -> Snapshot:
        """A step asks for this first, and so brings the proposal to its device."""
        if self._device != batch.hidden.device:
            self._move(batch.hidden.device)
        return _NOTHING

    def _from_probs(self, name: object, make: Callable[[Tensor], Any]) -> Any:
        """``make(q)``, which is kept under this name until q changes."""
        q = self.probs
        results = self._made_from_probs.get(dict, q)
        if name not in results:
            self._probs_check.get(lambda: _check_probs(q, type(self).__name__), q)
            with torch.inference_mode(False):
                results[name] = make(q)
        return results[name]

    def _learn(self, batch: Batch, classes: Classes) -> None:
        """Take a training step into account, after its draw."""
        if not self._learns:
            return
        with torch.no_grad():
            self.observe(batch, classes)
        steps = self._steps_taken() + 1
        stored = self._buffer("steps").fill_(steps)
        if not on_host(stored):
            self._steps_on_host.set(steps, stored)
        # A refresh costs O(V), so the wait grows with V. It is short while q still moves fast.
        size = self.clusters * self.num_classes
        wait = min(max(steps // 2, size >> 16, 1), max(128, size >> 12))
        if steps % (1 << wait.bit_length() - 1) == 0:
            self.refresh()

    # For this class and its subclasses

    @property
    def _learns(self) -> bool:
        return type(self).observe is not Proposal.observe

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.num_classes,) if self.clusters == 1 else (self.clusters, self.num_classes)

    def _computed_probs(self) -> Tensor:
        name = f"{type(self).__name__}.weights()"
        with torch.inference_mode(False), torch.no_grad():
            weights = self.weights().to(self._device, torch.float64)
            if weights.shape != self._shape:
                raise ValueError(f"{name} must have shape {self._shape}, got {(*weights.shape,)}")
            total = weights.sum(-1, keepdim=True)
            require((weights.amin() > 0) & total.isfinite(), f"{name} must be positive and finite")
            return torch.div(weights, total, out=on_huge_pages(torch.empty_like(weights)))

    def _reserve_probs(self) -> None:
        """Tools list a module's buffers before ``weights`` can be called, so q starts uniform."""
        self.register_table("probs", filled(self._shape, 1 / self.num_classes, torch.float64))

    def _resized_buffers(self, size: int) -> dict[str, Tensor]:
        return {
            name: resized(each, size)
            for name, each in self._protected().items()
            if each.shape[:1] == (self.num_classes,) and (name != "probs" or not self._learns)
        }

    def _steps_taken(self) -> int:
        """``steps``, which is read from its device only after someone else has written it."""
        steps = self._buffer("steps")
        if on_host(steps):  # another process may share it
            return steps.tolist()  # type: ignore[return-value]
        return self._steps_on_host.get(lambda: int(steps), steps)

    def _move(self, device: torch.device) -> None:
        steps = self._steps_taken() if self._learns else None
        super()._move(with_float64(device))
        if steps is not None:
            self._steps_on_host.set(steps, self.steps)

    def _bring_up_to_date(self) -> None:
        if self._stale and self._learns:
            self.refresh()

    def _on_replication(self) -> None:
        self._stale = True  # a replica's counts are written through, but its q is thrown away

    def _start_process_state(self) -> None:
        """What is never pickled."""
        BY_ID[id(self)] = self
        self._handle = torch.tensor(id(self), device="cpu")
        self._fixed_probs = Cached[Tensor]()
        self._probs_check = Cached[None]()
        self._made_from_probs = Cached[dict[object, Any]]()
        self._steps_on_host = Cached[int]()

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()  # type: ignore[no-untyped-call]
        return {k: v for k, v in state.items() if k != "_handle" and not isinstance(v, Cached)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(proposal_state(state, self._learns))
        self._start_process_state()


_NOTHING = Snapshot()


def check_proposal(proposal: Proposal, num_classes: int) -> None:
    if not isinstance(proposal, Proposal):
        kind = proposal if isinstance(proposal, type) else type(proposal).__name__
        raise TypeError(f"proposal must be an instance of Proposal, got {kind}")
    if proposal.num_classes != num_classes:
        raise ValueError(f"proposal has {proposal.num_classes} classes, expected {num_classes}")


def _check_probs(q: Tensor, name: str) -> None:
    """q is a buffer, so any tool may have cast it, or left it unfilled."""
    if q.dtype != torch.float64:
        raise TypeError(f"{name}.probs was rounded to {q.dtype}: keep buffers out of that cast")
    require(
        (q.amin() > 0) & ((q.sum(-1) - 1).abs() < 1e-4),
        f"{name}.probs is no distribution. If it was missing from a checkpoint, and the loader left"
        " it uninitialised, give the layer a new proposal",
    )
