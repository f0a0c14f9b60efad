"""What the plain layer and the sharded one share: options, their checks, and the parameters."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._core.checks import check_count, check_flags
from .._core.memory import on_huge_pages
from .._core.owners import LAYERS, MayBeSparse
from .._core.scorer import Ids, Scorer, as_scorer, check_scoring, excluded_ids
from .._loss import Objective
from .._migrations.states import layer_state
from .._proposals.base import Proposal, check_proposal
from .._sampling.sampler import Scheme, as_scheme
from .._sampling.sizes import count_kept, count_samples

_ALWAYS_SHOWN = "in_features", "num_classes", "num_samples", "estimator", "sampling"
# The options that a layer's repr shows only when they differ from these
_USUAL = {
    "gradient_samples": None,
    "groups": None,
    "sparse": False,
    "temperature": 1.0,
    "normalize": False,
    "softcap": None,
    "ignore_index": -100,
    "reduction": "mean",
    "label_smoothing": 0.0,
    "remove_accidental_hits": None,
}


class Head(MayBeSparse):
    """``SampledSoftmax`` says what the options mean."""

    weight: Tensor
    bias: nn.Parameter | None
    _excluded: Tensor | None

    def __init__(
        self,
        *,
        in_features: int,
        num_classes: int,
        num_samples: int | str,
        gradient_samples: int | None,
        estimator: str,
        sampling: str,
        groups: int | None,
        sparse: bool,
        temperature: float,
        normalize: bool,
        softcap: float | None,
        excluded: Ids | None,
        ignore_index: int,
        reduction: str,
        class_weight: Tensor | None = None,
        label_smoothing: float = 0.0,
        remove_accidental_hits: bool | None = None,
    ) -> None:
        super().__init__()
        check_count("in_features", in_features)
        check_count("num_classes", num_classes)
        check_scoring(temperature, normalize, softcap)
        self.in_features = in_features
        self.num_classes = num_classes
        self.num_samples = num_samples
        self.gradient_samples = gradient_samples
        self.estimator = estimator
        self.sampling = sampling
        self.groups = groups
        self.sparse = sparse
        self.temperature = temperature
        self.normalize = normalize
        self.softcap = softcap
        self.excluded = excluded
        self.ignore_index = ignore_index
        self.reduction = reduction
        self.label_smoothing = label_smoothing
        self.remove_accidental_hits = remove_accidental_hits
        # An option and not state, so even a parameter is not registered, saved or cast
        self.class_weight: Tensor | None
        vars(self)["class_weight"] = class_weight
        LAYERS.add(self)

    @property
    def excluded(self) -> Tensor | None:
        """The ids with probability 0, sorted. Assign others to change them."""
        return None if self._excluded is None else self._excluded.clone()

    @excluded.setter
    def excluded(self, ids: Ids | None) -> None:
        with torch.inference_mode(False):  # a backward pass may have to save them
            self._excluded = excluded_ids(ids, self.num_classes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(layer_state(state))  # type: ignore[no-untyped-call]
        LAYERS.add(self)

    def _set_up(self, proposal: Proposal, bias: bool, **kind: Any) -> None:
        """Make the part of the table that this process holds. ``kind`` is a device and a dtype."""
        check_flags(bias=bias)
        rows = self._rows()
        check_proposal(proposal, rows)
        self._scheme().check(proposal)
        self.proposal = proposal
        empty = torch.empty(rows, self.in_features, **kind)
        self.weight = nn.Parameter(on_huge_pages(empty))
        self.register_parameter("bias", nn.Parameter(empty.new_empty(rows)) if bias else None)
        if not (empty.is_cpu or empty.is_meta):  # torch's loaders want a model on one device
            proposal._move(empty.device)
        self.reset_parameters()
        self._objective().check(self.num_classes)

    def reset_parameters(self) -> None:
        """Initialise the weight and the bias as ``nn.Linear`` does."""
        bound = 1 / math.sqrt(self.in_features)
        generator = self._generator()
        for parameter in self.parameters(recurse=False):
            nn.init.uniform_(parameter, -bound, bound, generator)

    def _generator(self) -> torch.Generator | None:
        return None

    def _rows(self) -> int:
        return self.num_classes

    def _scorer(self) -> Scorer:
        weight = self.weight
        shape = (self._rows(), self.in_features)
        if weight.shape != shape:
            raise ValueError(
                f"the layer was built for a weight of shape {shape}, but it has been given one of"
                f" {tuple(weight.shape)}: build the layer with the table's size, or"
                " change that with the layer's resize"
            )
        return as_scorer(
            weight,
            self.bias,
            temperature=self.temperature,
            normalize=self.normalize,
            softcap=self.softcap,
            excluded=self._on_device("_excluded"),
        )

    def _on_device(self, name: str) -> Tensor | None:
        """An option that is a tensor. It follows the table to its device at the first call."""
        given: Tensor | None = getattr(self, name)
        if given is None or given.device == self.weight.device:
            return given
        if given.is_meta:
            raise ValueError(f"{name} has no values: create it with device='cpu'")
        if given.requires_grad or self.weight.is_meta or torch.compiler.is_compiling():
            return given.to(self.weight.device)
        with torch.inference_mode(False):
            moved = given.to(self.weight.device)
        setattr(self, name, moved)
        return moved

    def _scheme(self) -> Scheme:
        return as_scheme(self.num_samples, self.sampling, self.groups, self.num_classes)

    def _kept(self) -> int | None:
        return count_kept(self.gradient_samples, self.num_samples, self.num_classes)

    def _objective(self, exclude: Tensor | None = None) -> Objective:
        return Objective(
            estimator=self.estimator,
            remove_accidental_hits=self.remove_accidental_hits,
            class_weight=self._on_device("class_weight"),
            label_smoothing=self.label_smoothing,
            reduction=self.reduction,
            sparse=self.sparse,
            ignore_index=self.ignore_index,
            gradient_samples=self._kept(),
            exclude=exclude,
        ).for_sampling(self.sampling)

    def extra_repr(self) -> str:
        changed = [name for name, usual in _USUAL.items() if getattr(self, name) != usual]
        parts = [f"{name}={getattr(self, name)!r}" for name in (*_ALWAYS_SHOWN, *changed)]
        parts.append(f"bias={self.bias is not None}")
        if self._excluded is not None:
            parts.append(f"{len(self._excluded)} excluded")
        text = ", ".join(parts)
        if self.num_samples == "auto":
            text += f" (m={count_samples('auto', self.num_classes)}, k={self._kept()})"
        return text
