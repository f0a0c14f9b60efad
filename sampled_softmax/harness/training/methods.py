"""Methods: named sets of the layer's options, and the output layers that they describe."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import sampled_softmax as lib

from ..config import Config, checked, count_or_name, number_or_name
from ..errors import UserError, unknown
from .search import FACTORS, Setting

METHODS: dict[str, dict[str, Any]] = {
    "full": {},
    "adaptive-softmax": {},
    "importance": {"estimator": "importance", "sampling": "iid", "proposal": "unigram"},
    "css": {"estimator": "css", "sampling": "iid", "proposal": "unigram"},
    "css-bernoulli": {"estimator": "css", "sampling": "bernoulli", "proposal": "unigram"},
    "tensorflow": {"estimator": "logq", "sampling": "unique", "proposal": "log-uniform"},
    "default": {},
    "thinned": {"gradient_samples": 32},
    "adaptive": {"proposal": "adaptive"},
    "indexed": {"proposal": "indexed"},
}
for _published in ("importance", "css", "css-bernoulli", "tensorflow"):
    METHODS[_published]["groups"] = 1
UNSAMPLED = ("full", "adaptive-softmax")
_PROPOSALS = ("uniform", "log-uniform", "unigram", "learned-unigram", "adaptive", "indexed")
_OPTIONS: dict[str, Any] = {
    "lr": number_or_name,
    "eps": number_or_name,
    "num_samples": count_or_name,
    "gradient_samples": int,
    "estimator": str,
    "sampling": str,
    "groups": int,
    "proposal": str,
    "power": float,
    "clusters": int,
    "cells": int,
    "row_samples": int,
}
# The proposals' own options, and how the names of those that have them end
_OWNERS = {"power": "unigram", "clusters": "adaptive", "cells": "indexed", "row_samples": "indexed"}
# Where a search starts. Below this eps most methods hardly change, so no step would show the way.
_START = Setting(lr=0.02, eps=1e-6)


@dataclass(frozen=True)
class Method:
    label: str  # as the user wrote it
    name: str
    setting: Setting
    tuned: tuple[str, ...]  # the parts of `setting` that a search has yet to choose
    options: dict[str, Any]  # the layer's


def parse_methods(labels: Iterable[str], config: Config) -> list[Method]:
    """Each is also built once at a small size, so that bad options are refused before any work."""
    methods = [parse_method(label, config) for label in labels]
    for method in methods:
        build_head(method, width=1, counts=torch.ones(16_384))  # the least that "auto" samples
    return methods


def parse_method(label: str, config: Config) -> Method:
    """``NAME`` or ``NAME:option=value,...``."""
    name, _, changes = label.partition(":")
    if name not in METHODS:
        raise unknown("method", name, METHODS)
    defaults: dict[str, Any] = {
        "lr": config.lr,
        "eps": config.eps,
        "num_samples": config.num_samples,
    }
    options = defaults | METHODS[name]
    for change in filter(None, changes.split(",")):
        option, _, value = change.partition("=")
        option = option.replace("-", "_")
        if option not in _OPTIONS:
            raise unknown("method option", option, _OPTIONS)
        if name in UNSAMPLED and option not in Setting._fields:
            raise UserError(f"method {name} draws no samples, so it has no option {option}")
        try:
            options[option] = _OPTIONS[option](value)
        except ValueError:
            kind = _OPTIONS[option].__name__
            raise UserError(f"{label}: {option} must be of type {kind}, got {value!r}") from None
    proposal = options.get("proposal", "learned-unigram")
    if proposal not in _PROPOSALS:
        raise unknown("proposal", proposal, _PROPOSALS)
    for option, owners in _OWNERS.items():
        if option in options and not proposal.endswith(owners):
            raise UserError(f"{label}: the {proposal} proposal has no option {option}")
    if name == "adaptive-softmax" and config.tied:
        raise UserError("adaptive-softmax has tables of several widths, so it cannot be tied")
    values = {key: checked(key, options.pop(key)) for key in FACTORS}
    given = {key: value for key, value in values.items() if value != "auto"}
    tuned = tuple(key for key in values if key not in given)
    return Method(label, name, _START._replace(**given), tuned, options)


class FullSoftmax(lib.SampledSoftmax):
    """The exact loss in training too, on the same tiles and matmuls as the sampled one."""

    def forward(self, input: Tensor, target: Tensor, **others: Any) -> Tensor:
        return lib.functional.exact_cross_entropy(
            input, self.weight, target, bias=self.bias, **others
        )


class AdaptiveSoftmax(nn.AdaptiveLogSoftmaxWithLoss):
    """torch's layer, with the same call as ours. Needs ids sorted by frequency."""

    def __init__(self, width: int, vocab_size: int, div_value: float = 2.0) -> None:
        cutoffs = [cut for cut in (2_000, 10_000, 50_000, 250_000) if cut < 0.7 * vocab_size]
        cutoffs = cutoffs or [max(1, vocab_size // 2)]
        div_value = min(div_value, width ** (1 / (len(cutoffs) + 1)))  # no table of width 0
        super().__init__(width, vocab_size, cutoffs, div_value, head_bias=True)

    def forward(self, input_: Tensor, target_: Tensor) -> Tensor:  # type: ignore[override]
        real = target_ >= 0
        loss: Tensor = super().forward(input_[real], target_[real]).loss
        return loss


def build_head(method: Method, width: int, counts: Tensor) -> nn.Module:
    """The output layer for a vocabulary with these training counts, commonest word first."""
    size = len(counts)
    if method.name == "full":
        return FullSoftmax(width, size, proposal=lib.Uniform(size))
    if method.name == "adaptive-softmax":
        return AdaptiveSoftmax(width, size)
    options = dict(method.options)
    name = options.pop("proposal", "learned-unigram")
    extra = {key: options.pop(key) for key in _OWNERS if key in options}
    try:
        proposal: lib.Proposal
        if name == "unigram":
            proposal = lib.Unigram(counts, **extra)
        elif name in ("adaptive", "indexed"):
            proposal = (lib.Adaptive if name == "adaptive" else lib.Indexed)(size, width, **extra)
        else:
            plain = {"uniform": lib.Uniform, "log-uniform": lib.LogUniform}
            proposal = plain.get(name, lib.LearnedUnigram)(size, **extra)
        return lib.SampledSoftmax(width, size, proposal=proposal, sparse=True, **options)
    except ValueError as error:
        raise UserError(f"method {method.label}: {error}") from error


@torch.no_grad()
def start_at_unigram(head: Any, counts: Tensor) -> None:
    """Set the bias to the words' log frequencies, so that no run spends its start learning them."""
    counts = counts + 1
    bias = head.head.bias if isinstance(head, AdaptiveSoftmax) else head.bias
    if isinstance(head, AdaptiveSoftmax):  # only its head has a bias: words, then clusters
        words, *clusters = counts.tensor_split(head.cutoffs[:-1])
        counts = torch.cat([words, *(cluster.sum(0, keepdim=True) for cluster in clusters)])
    bias.copy_((counts / counts.sum()).log())
