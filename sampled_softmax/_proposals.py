"""Proposals: the distributions q that candidates are drawn from."""

from __future__ import annotations

import copy
import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from . import _kernels
from ._batch import Batch, Classes
from ._checks import check_count, on_host, require

_ALIVE: weakref.WeakValueDictionary[int, Proposal] = weakref.WeakValueDictionary()


class Proposal(nn.Module):
    """Base of all proposals. Define ``weights``; to learn from training, also ``observe``.

    A proposal's tables are neither parameters nor buffers. They are saved in ``state_dict`` and
    follow the input to its device, but ``.half()`` does not round them, ``to_empty`` does not
    wipe them and DDP does not broadcast them.

    Example:
        >>> class Harmonic(Proposal):
        ...     def weights(self):
        ...         return 1 / torch.arange(1, self.num_classes + 1)
        >>> Harmonic(2).probs
        tensor([0.6667, 0.3333], dtype=torch.float64)
    """

    format = 1  # of the entries that a proposal adds to a state dict
    clusters = 1  # rows of q; see _order

    def __init__(self, num_classes: int) -> None:
        super().__init__()
        check_count("num_classes", num_classes)
        self.num_classes = num_classes
        self.steps = 0
        self._tables: list[str] = []
        self._probs: Tensor | None = None
        self._start()

    def _start(self) -> None:
        """Set up what belongs to this very object, and so is not copied or pickled."""
        self._derived: dict[object, Any] = {}  # the sampler's, from q
        self._recent: dict[int, Proposal | None] = {}  # see _drawing
        self._handle = torch.tensor(id(self), device="cpu")  # how compiled code names a proposal
        _ALIVE[id(self)] = self

    def weights(self) -> Tensor:
        """Positive weights of shape (num_classes,), in proportion to q."""
        raise NotImplementedError(f"{type(self).__name__} must define weights()")

    def observe(self, batch: Batch, classes: Classes) -> None:
        """Learn from a training step, after its candidates were drawn. No gradient is kept."""

    def register_table(self, name: str, table: Tensor) -> None:
        """Keep ``table`` as the attribute ``name``, and in ``state_dict``."""
        if table.is_meta:
            raise ValueError(f"table {name!r} needs values: create it with device='cpu'")
        setattr(self, name, table)
        self._tables.append(name)

    @property
    def probs(self) -> Tensor:
        """The q that the next step draws from, in float64."""
        if self._probs is None:
            self.refresh()
        assert self._probs is not None
        return self._probs

    def refresh(self) -> None:
        """Recompute q from ``weights()``. Training does so by itself, ever more rarely."""
        with torch.no_grad():
            weights = self.weights().double()
        name = f"{type(self).__name__}.weights()"
        shape = (self.num_classes,) if self.clusters == 1 else (self.clusters, self.num_classes)
        if weights.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {tuple(weights.shape)}")
        total = weights.sum(-1, keepdim=True)
        require((weights.amin() > 0) & total.isfinite(), f"{name} must be positive and finite")
        self._probs = torch.div(
            weights, total, out=_kernels.on_huge_pages(torch.empty_like(weights))
        )
        self._derived = {}

    def extra_repr(self) -> str:
        return str(self.num_classes)

    def _order(self, hidden: Tensor) -> Tensor | None:
        """A permutation of the rows whose k-th equal slice is to use ``probs[k]``."""
        return None

    def _inspect(self, batch: Batch) -> None:
        """Warn if a training step's targets break what this proposal assumes."""

    @property
    def _learns(self) -> bool:
        return type(self).observe is not Proposal.observe

    def _learn(self, batch: Batch, classes: Classes) -> None:
        self._inspect(batch)
        if not self._learns:
            return
        self.observe(batch, classes)
        self.steps += 1
        # A refresh costs O(V), so the wait grows with V. It is short while q still moves fast.
        size = self.clusters * self.num_classes
        wait = min(max(self.steps // 2, size >> 16, 1), max(128, size >> 12))
        if self.steps % (1 << wait.bit_length() - 1) == 0:
            before = copy.copy(self)
            self._recent = {key: old or before for key, old in self._recent.items()}
            self.refresh()

    def _move(self, device: torch.device) -> None:
        if self.probs.device != device:
            for name in (*self._tables, "_probs"):
                setattr(self, name, getattr(self, name).to(device))
            self._derived = {}

    def __getstate__(self) -> dict[str, Any]:
        own = ("_derived", "_recent", "_handle")
        state = super().__getstate__()  # type: ignore[no-untyped-call]
        return {name: value for name, value in state.items() if name not in own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._start()

    def _entries(self) -> dict[str, Tensor]:
        entries = {name: getattr(self, name) for name in self._tables}
        entries["format"] = torch.tensor(self.format, device="cpu")
        if self._learns:
            entries.update(probs=self.probs, steps=torch.tensor(self.steps, device="cpu"))
        return entries

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: value for name, value in self._entries().items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        own = self._entries()
        found = {name: state_dict[prefix + name] for name in own if prefix + name in state_dict}
        rest = {key: v for key, v in state_dict.items() if key.removeprefix(prefix) not in found}
        super()._load_from_state_dict(
            rest, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )
        if not found:  # an nn.Linear's state dict: the proposal stays as it is
            return
        errors = [f"{prefix}{name} is missing" for name in own if name not in found]
        errors += [
            f"{prefix}{name} has shape {tuple(value.shape)}, expected {tuple(own[name].shape)}"
            for name, value in found.items()
            if value.shape != own[name].shape
        ]
        errors += [
            f"{prefix}{name} was rounded to {value.dtype}: leave out the {prefix}* entries"
            for name, value in found.items()
            if value.is_floating_point() and value.itemsize < min(4, own[name].itemsize)
        ]
        if int(found.pop("format", 0)) > self.format:
            errors = [f"{prefix}format is newer than {self.format}: upgrade sampled-softmax"]
        error_msgs += errors
        if not errors:
            self.steps = int(found.pop("steps", 0))
            self._probs, self._derived = None, {}
            for name, value in found.items():
                setattr(self, "_probs" if name == "probs" else name, value.to(own[name], copy=True))


def from_handle(handle: Tensor) -> Proposal:
    return _ALIVE[int(handle)]


class Uniform(Proposal):
    """Every class alike."""

    def weights(self) -> Tensor:
        return torch.ones(self.num_classes, dtype=torch.float64, device="cpu")


class LogUniform(Proposal):
    """Zipf's law over ids, q_c ∝ log1p(1 / (c + 1)). Ids must be sorted by falling frequency.

    On other ids the estimate stays correct, but is noisier than ``Uniform``'s. The proposal
    warns if its first targets on the CPU look unsorted.
    """

    _seen = 0  # targets checked so far
    _evidence = 0.0  # their log-likelihood ratio, this q against the uniform one

    def weights(self) -> Tensor:
        ranks = torch.arange(1, self.num_classes + 1, dtype=torch.float64, device="cpu")
        return ranks.reciprocal_().log1p_()

    def _inspect(self, batch: Batch) -> None:
        if self._seen < 1000 and on_host(batch.target):
            ratios = self.probs[batch.target[batch.valid]] * self.num_classes
            self._seen += len(ratios)
            self._evidence += float(ratios.log().sum())
            if self._seen >= 1000 and self._evidence < -0.2 * self._seen:
                warnings.warn(
                    "LogUniform needs class ids sorted by falling frequency, and these targets"
                    " fit a uniform proposal better. Use Unigram or LearnedUnigram.",
                    stacklevel=2,
                )


class Unigram(Proposal):
    """q_c ∝ counts[c] ** power. A class with count 0 gets half of the smallest other count.

    Example:
        >>> Unigram([0, 1, 2.5], power=1).probs
        tensor([0.1250, 0.2500, 0.6250], dtype=torch.float64)
    """

    counts: Tensor

    def __init__(self, counts: Tensor | Sequence[float], power: float = 0.75) -> None:
        table = torch.as_tensor(counts, dtype=torch.float64, device="cpu").detach().clone()
        if table.dim() != 1 or len(table) == 0:
            raise ValueError(f"counts must have shape (num_classes,), got {tuple(table.shape)}")
        require(table.isfinite() & (table >= 0), "counts must be finite and not negative")
        require(table.sum() > 0, "counts must not all be zero")
        super().__init__(len(table))
        self.power = _checked_power(power)
        self.register_table("counts", table)

    def weights(self) -> Tensor:
        smallest = self.counts.where(self.counts > 0, torch.inf).amin()
        return self.counts.clamp(min=smallest / 2).pow_(self.power)


class LearnedUnigram(Proposal):
    """q_c ∝ (1 + times that c was a target) ** power. Needs no counts and no order of ids."""

    counts: Tensor

    def __init__(self, num_classes: int, power: float = 1.0) -> None:
        super().__init__(num_classes)
        self.power = _checked_power(power)
        counts = torch.empty(num_classes, dtype=torch.float64, device="cpu")
        self.register_table("counts", _kernels.on_huge_pages(counts).zero_())

    def weights(self) -> Tensor:
        weights = torch.add(
            self.counts, 1, out=_kernels.on_huge_pages(torch.empty_like(self.counts))
        )
        return weights if self.power == 1 else weights.pow_(self.power)

    def observe(self, batch: Batch, classes: Classes) -> None:
        kernel = _kernels.choose(self.counts, dtype=torch.float64, contiguous=True)
        kernel.count_targets(self.counts, batch.target, batch.valid)


def _checked_power(power: float) -> float:
    if not 0 <= power < float("inf"):
        raise ValueError(f"power must be finite and at least 0, got {power}")
    return power
