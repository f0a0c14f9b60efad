"""A patched ``nn.Linear``'s forward."""

import functools
import warnings
import weakref
from collections.abc import Callable, Iterable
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
    replaced: Callable[[Tensor], Tensor] | None = None  # a forward that was set on the layer itself

    def __init__(
        self, linear: nn.Linear, options: PatchOptions, replaced: Callable[[Tensor], Tensor] | None
    ) -> None:
        self.__setstate__({"linear": linear, "replaced": replaced})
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
        if not self.is_on:
            return usual_forward(linear, self.replaced)(input)
        may_learn = linear.training or input.requires_grad or weight.requires_grad
        if not (may_learn and torch.is_grad_enabled()):
            if not is_tracing() and _has_many_rows(input):
                return with_product(linear, self.replaced, input, self._product)
            return usual_forward(linear, self.replaced)(input)
        if not linear.training:
            return usual_forward(linear, self.replaced)(input)
        if torch.compiler.is_compiling():
            break_graph(
                "a patched layer and its loss run uncompiled in training: use fullgraph=False"
            )
        return uncompiled(with_product)(linear, self.replaced, input, self._product)

    def _product(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        linear: Any = self.linear()
        operands = [each for each in (input, weight, bias) if each is not None]
        is_training = linear.training and torch.is_grad_enabled()
        self.is_used |= is_training
        self.observer.enter(input)
        cause = _obstacle(linear, operands)
        if cause is not None and is_training:
            self.warn(cannot_speed_up(cause))
            self.observer.note(object(), f"all logits, since {cause}")
        if cause is not None or not _is_plain_product(input, weight):
            return F.linear(input, weight, bias)

        learns = torch.is_grad_enabled() and any(each.requires_grad for each in operands)
        if not (is_training if learns else _has_many_rows(input)):
            return F.linear(input, weight, bias)
        if learns and self.options.sparse:
            expect_sparse_gradients(Scorer(weight, bias))
        return deferred(self, input, weight, bias, learns)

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


def usual_forward(
    linear: nn.Linear, replaced: Callable[[Tensor], Tensor] | None
) -> Callable[[Tensor], Tensor]:
    return replaced or functools.partial(type(linear).forward, linear)


def with_product(
    linear: nn.Linear,
    replaced: Callable[[Tensor], Tensor] | None,
    input: Tensor,
    product: Callable[..., Tensor],
) -> Tensor:
    """The layer's usual forward, with ``product`` for its ``F.linear``."""
    if replaced is None and type(linear).forward is nn.Linear.forward:
        return product(input, linear.weight, linear.bias)
    with _InPlaceOfLinear(product):
        return usual_forward(linear, replaced)(input)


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


def forwards_in_force(modules: Iterable[nn.Module]) -> list[Forward]:
    """Without those that were unpatched, but that a wrapper still calls."""
    return [each for module in modules for each in forwards_of(module) if each.is_on]


def weight_obstacle(weight: Tensor) -> str | None:
    if hasattr(weight, "ds_id"):
        return "DeepSpeed's ZeRO-3 partitions its weight, and holds it whole only during a call"
    if hasattr(weight, "device_mesh"):
        return "its weight is a DTensor, as under tensor parallelism, so no process has it whole"
    return None


def _obstacle(linear: Any, operands: list[Tensor]) -> str | None:
    cause = weight_obstacle(operands[1])
    if cause is not None:
        return cause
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


def _has_many_rows(input: Tensor) -> bool:
    """Whether logits without a gradient are worth deferring, which costs a copy of the weight.

    With their copies in a loss, they are about as large as that at a quarter as many rows as the
    layer is wide. Generation has one position of each sequence, and reads all its logits.
    """
    if input.is_nested or input.dim() < 2 or (input.dim() > 2 and input.shape[-2] == 1):
        return False
    return 4 * input.shape[:-1].numel() >= input.shape[-1]


def _is_plain_product(input: Tensor, weight: Tensor) -> bool:
    """If not, ``F.linear`` has the better error, or the better result."""
    dense = input.layout is torch.strided and not input.is_nested and input.is_floating_point()
    return dense and input.shape[-1:] == weight.shape[1:] and not (input.is_meta or weight.is_meta)
