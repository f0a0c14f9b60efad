"""A patched ``nn.Linear``'s forward."""

import warnings
import weakref
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import TorchFunctionMode

from .._core.scorer import Scorer
from .._core.sparsity import expect_sparse_gradients
from .._proposals import Proposal, Uniform
from .._torch.private import (
    break_graph,
    has_old_backward_hooks,
    is_tracing,
    is_transforming,
    uncompiled,
)
from .deferred import deferred
from .layer_call import Observer
from .materialize import cannot_speed_up
from .options import PatchOptions
from .proposal import PredictedUnigram

_ORDINARY = (Tensor, nn.Parameter)
_LIVING: "weakref.WeakSet[Forward]" = weakref.WeakSet()


class Forward:
    """Stands in the layer's ``forward``. It is no module, so nothing of it is in a state dict. It
    holds the layer weakly, so that a model is freed as soon as it is dropped."""

    options: PatchOptions
    is_on = True  # or it was unpatched, but something else has wrapped it and calls it still
    observer = Observer()

    def __init__(self, linear: nn.Linear, options: PatchOptions) -> None:
        self.__setstate__({"linear": linear})
        self.start(options)

    def start(self, options: PatchOptions) -> None:
        self.options = options
        self.proposal = options.proposal
        self.is_on = True
        self.is_used = False
        self.warned: set[str] = set()
        vars(self.linear())["extra_repr"] = self.extra_repr

    def stop(self) -> None:
        self.is_on = False
        self.proposal = None
        vars(self.linear()).pop("extra_repr", None)

    def extra_repr(self) -> str:
        linear: Any = self.linear()
        m = self.options.scheme(linear.out_features).num_samples
        k = self.options.loss_gradient_samples(linear.out_features)
        return f"{type(linear).extra_repr(linear)}, patched: num_samples={m}, gradient_samples={k}"

    def as_layer(self) -> dict[str, Any]:
        """The options with which a ``SampledSoftmax`` trains as this does, on the same proposal."""
        linear: Any = self.linear()
        num_classes = len(linear.weight)
        options = self.options._asdict() | self.options.scheme(num_classes)._asdict()
        options["gradient_samples"] = self.options.loss_gradient_samples(num_classes)
        options["proposal"] = self.proposal
        if self.proposal is None or self.proposal.num_classes != num_classes:
            options["proposal"] = PredictedUnigram(num_classes)
        return options

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"linear": self.linear()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.linear: weakref.ref[nn.Linear] = weakref.ref(state["linear"])
        _LIVING.add(self)
        if self.is_on:
            vars(state["linear"])["extra_repr"] = self.extra_repr

    def __call__(self, input: Tensor) -> Tensor:
        linear = self.linear()
        if linear is None:
            raise RuntimeError(
                "this forward belongs to a patched layer that no longer exists. If it is a shallow"
                " copy's, use copy.deepcopy, or patch the copy"
            )
        weight = next(linear.parameters(), input)
        if input.device != weight.device and not (input.is_meta or weight.is_meta):
            raise RuntimeError(
                f"a patched layer's input is on {input.device}, but its weight is on"
                f" {weight.device}. nn.DataParallel causes that, since its replicas all call the"
                " original layer, and Transformers' Trainer uses it if it sees several GPUs and no"
                " launcher. Start the script with torchrun, or let it see one GPU"
            )
        if not (self.is_on and linear.training and torch.is_grad_enabled()):
            return type(linear).forward(linear, input)
        if torch.compiler.is_compiling():
            break_graph(
                "a patched layer and its loss run uncompiled in training: use fullgraph=False"
            )
        return uncompiled(with_product)(linear, input, self._product)

    def _product(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        self.is_used = True
        operands = [each for each in (input, weight, bias) if each is not None]
        cause = _obstacle(self.linear(), operands)
        if cause is not None:
            self.warn(cannot_speed_up(cause))
            self.observer.note(object(), f"all logits, since {cause}")
        elif any(each.requires_grad for each in operands) and _is_plain_product(input, weight):
            if self.options.sparse:
                expect_sparse_gradients(Scorer(weight, bias))
            return deferred(self, input, weight, bias)
        return F.linear(input, weight, bias)

    def warn(self, message: str) -> None:
        if message not in self.warned:
            warnings.warn(message, stacklevel=1)
            self.warned.add(message)

    def proposal_for(self, hidden: Tensor, scorer: Scorer) -> Proposal:
        """Unless one was given, the first rows to come start one."""
        num_classes = len(scorer.weight)
        if self.proposal is not None:
            is_given = self.options.proposal is not None
            if is_given or self.proposal.num_classes == num_classes:
                return self.proposal
        if not len(hidden):
            return Uniform(num_classes)
        self.proposal = PredictedUnigram(num_classes).start(hidden, scorer)
        return self.proposal


def with_product(linear: nn.Linear, input: Tensor, product: Callable[..., Tensor]) -> Tensor:
    """The forward of the layer's class, with ``product`` for its ``F.linear``."""
    forward = type(linear).forward
    if forward is nn.Linear.forward:
        return product(input, linear.weight, linear.bias)
    with _InPlaceOfLinear(product):
        return forward(linear, input)


class _InPlaceOfLinear(TorchFunctionMode):
    def __init__(self, product: Callable[..., Tensor]) -> None:
        self.product = product

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is F.linear:
            func = self.product
        return func(*args, **(kwargs or {}))


def forwards_of(module: nn.Module) -> list[Forward]:
    """Wherever they are: something may have wrapped the layer's ``forward`` since."""
    return [each for each in _LIVING if each.linear() is module]


def _obstacle(linear: Any, operands: list[Tensor]) -> str | None:
    for operand in operands:
        if type(operand) not in _ORDINARY:
            return f"it was given a {type(operand).__name__}"
    if is_tracing() or is_transforming():
        return "it is being traced, or is under a torch.func transform"
    if any(unpack_dual(each).tangent is not None for each in operands):
        return "it is under forward-mode differentiation"
    if has_old_backward_hooks(linear):
        return "register_backward_hook needs the gradient of its logits"
    return None


def _is_plain_product(input: Tensor, weight: Tensor) -> bool:
    """If not, ``F.linear`` has the better error, or the better result."""
    dense = input.layout is torch.strided and not input.is_nested and input.is_floating_point()
    return dense and input.shape[-1:] == weight.shape[1:] and not (input.is_meta or weight.is_meta)
