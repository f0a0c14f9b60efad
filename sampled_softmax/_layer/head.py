"""What the plain layer and the sharded one share: options, their checks, and the parameters."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._core.checks import check_count, check_flags
from .._core.memory import on_huge_pages
from .._core.owners import MayBeSparse
from .._core.scorer import Ids, Scorer, as_scorer, check_scoring, excluded_ids
from .._loss import Objective
from .._proposals.base import Proposal, check_proposal
from .._sampling.sampler import Scheme, as_scheme
from .._sampling.sizes import count_kept, count_samples
from .._torch.state_dict import pop_buffer

# The options that a layer's repr shows only when they differ. SampledSoftmax gives their meaning.
_USUAL: dict[str, Any] = {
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
_TENSORS = {"class_weight": None, "_excluded": None}  # options too: not state, never cast or wiped
_ALWAYS_SHOWN = ("in_features", "num_classes", "num_samples", "estimator", "sampling")


class Head(MayBeSparse):
    in_features: int
    num_classes: int
    num_samples: int | str
    gradient_samples: int | None
    estimator: str
    sampling: str
    groups: int | None
    temperature: float
    normalize: bool
    softcap: float | None
    ignore_index: int
    reduction: str
    label_smoothing: float
    remove_accidental_hits: bool | None
    class_weight: Tensor | None
    _excluded: Tensor | None
    weight: Tensor
    bias: nn.Parameter | None

    def __init__(self, arguments: dict[str, Any]) -> None:
        """Of a subclass's arguments, it keeps the options. Those it lacks are as usual."""
        super().__init__()
        options = dict.fromkeys(_ALWAYS_SHOWN) | _USUAL | _TENSORS
        vars(self).update({name: arguments.get(name, usual) for name, usual in options.items()})
        check_count("in_features", self.in_features)
        check_count("num_classes", self.num_classes)
        check_scoring(self.temperature, self.normalize, self.softcap)
        self.excluded = arguments["excluded"]

    @property
    def excluded(self) -> Tensor | None:
        """The ids with probability 0, sorted. Assign others to change them."""
        return None if self._excluded is None else self._excluded.clone()

    @excluded.setter
    def excluded(self, ids: Ids | None) -> None:
        with torch.inference_mode(False):  # a backward pass may have to save them
            self._excluded = excluded_ids(ids, self.num_classes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle lacks later options, and has ``class_weight`` as a buffer."""
        class_weight = pop_buffer(state, "class_weight")
        super().__setstate__(_USUAL | _TENSORS | {"class_weight": class_weight} | state)  # type: ignore[no-untyped-call]

    def _set_up(self, proposal: Proposal, bias: bool, **kind: Any) -> None:
        """Make the part of the table that this process holds. ``kind`` is a device and a dtype."""
        check_flags(bias=bias)
        check_proposal(proposal, rows := self._rows())
        self._scheme().check(proposal)
        self.proposal = proposal
        empty = torch.empty(rows, self.in_features, **kind)
        self.weight = nn.Parameter(on_huge_pages(empty))
        self.register_parameter("bias", nn.Parameter(empty.new_empty(rows)) if bias else None)
        self.reset_parameters()
        self._objective().check(self.num_classes)

    def reset_parameters(self) -> None:
        """Initialise the weight and the bias as ``nn.Linear`` does."""
        bound, generator = 1 / math.sqrt(self.in_features), self._generator()
        for parameter in self.parameters(recurse=False):
            nn.init.uniform_(parameter, -bound, bound, generator)

    def _generator(self) -> torch.Generator | None:
        return None

    def _rows(self) -> int:
        return self.num_classes

    def _scorer(self) -> Scorer:
        weight, shape = self.weight, (self._rows(), self.in_features)
        if weight.shape != shape:
            raise ValueError(
                f"the layer was built for a weight of shape {shape}, but it has been given one of"
                f" {tuple(weight.shape)}: build the layer with the table's size, or"
                " change that with the layer's resize"
            )
        options = self.temperature, self.normalize, self.softcap, self._on_device("_excluded")
        return as_scorer(weight, self.bias, *options)

    def _on_device(self, name: str) -> Tensor | None:
        """An option that is a tensor. It follows the table to its device at the first call."""
        given: Tensor | None = getattr(self, name)
        if given is not None and given.device != (device := self.weight.device):
            if given.is_meta:
                raise ValueError(f"{name} has no values: create it with device='cpu'")
            if given.requires_grad or device.type == "meta" or torch.compiler.is_compiling():
                return given.to(device)
            with torch.inference_mode(False):
                setattr(self, name, given := given.to(device))
        return given

    def _scheme(self) -> Scheme:
        return as_scheme(self.num_samples, self.sampling, self.groups, self.num_classes)

    def _kept(self) -> int | None:
        return count_kept(self.gradient_samples, self.num_samples, self.num_classes)

    def _objective(self, exclude: Tensor | None = None) -> Objective:
        return Objective(
            self.estimator,
            self.remove_accidental_hits,
            self._on_device("class_weight"),
            self.label_smoothing,
            self.reduction,
            self.sparse,
            self.ignore_index,
            self._kept(),
            exclude,
        ).under(self.sampling)

    def extra_repr(self) -> str:
        changed = [name for name, usual in _USUAL.items() if getattr(self, name) != usual]
        options = (f"{name}={getattr(self, name)!r}" for name in (*_ALWAYS_SHOWN, *changed))
        excluded = "" if self._excluded is None else f", {len(self._excluded)} excluded"
        m, k = count_samples("auto", self.num_classes), self._kept()
        chosen = f" (m={m}, k={k})" if self.num_samples == "auto" else ""
        return f"{', '.join(options)}, bias={self.bias is not None}{excluded}{chosen}"
