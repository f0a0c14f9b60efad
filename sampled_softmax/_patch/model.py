"""Finding a model's output layer, and noticing when that is replaced or never called."""

import warnings
from types import MethodType
from typing import Any, TypeVar

import torch
from torch import nn

from .._torch.private import forward_hooks
from .linear import Forward, Options

Model = TypeVar("Model", bound=nn.Module)
_EMBEDDING_CALLS = 8  # more than any model makes before it reaches its output layer


def patch(model: Model, num_samples: int | None = None, **options: Any) -> Model:
    """Make the cross-entropy on a model's logits a sampled one. It acts in place, and returns it.

    In ``train()`` with gradients on, the output layer returns logits that are not computed yet.
    ``F.cross_entropy`` on them, also after casts, views, a scale, a tanh cap or an added bias,
    never computes them. Any other use does, gives what ``nn.Linear`` gives, and warns once.
    Otherwise the layer is as it was, and so is the state dict. A second call replaces the options.

    Args:
        model: an ``nn.Linear``, or a module with ``get_output_embeddings()``.
        num_samples: candidates m for each row. None chooses from the number of classes V. With
            m ≥ V the loss is exact.
        options: ``SampledSoftmax``'s ``gradient_samples``, ``proposal``, ``estimator`` (here
            ``"css"`` by default), ``sampling``, ``groups``, ``sparse``, ``remove_accidental_hits``.

    Example:
        >>> linear = patch(nn.Linear(8, 50_000))
        >>> logits, target = linear(torch.randn(4, 8)), torch.randint(50_000, (4,))
        >>> nn.functional.cross_entropy(logits, target).backward()
    """
    if unknown := sorted(options.keys() - Options._fields):
        raise TypeError(
            f"patch has no option {unknown[0]}: it takes {', '.join(Options._fields)}. How logits"
            " are scaled and how the loss is reduced follow from the model's own code"
        )
    chosen, layers = Options(num_samples, **options), _output_layers(model)
    for linear in layers:
        _check(linear)
        chosen.check(linear.out_features)
    unpatch(model)
    for linear in layers:
        _install(linear, chosen)
    if not isinstance(model, nn.Linear):
        model.register_forward_hook(watch := _Watch(model, chosen, layers))
        if (embedding := _input_embedding(model)) is not None:  # PEFT passes by the model's hooks
            embedding.register_forward_hook(watch)
    return model


def unpatch(model: Model) -> Model:
    """Undo every ``patch`` of the model and of its parts, in place, and return it."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    for module in model.modules():
        hooks = forward_hooks(module)
        for key in [key for key, hook in hooks.items() if isinstance(hook, _Watch)]:
            del hooks[key]
        if _forward_of(module) is not None:
            delattr(module, name := _attribute(module))
            if name != "forward":
                setattr(module, name, MethodType(nn.Linear.forward, module))
    return model


def _output_layers(model: Any) -> list[nn.Linear]:
    """PEFT wraps the layer, and may keep a copy of it for each adapter."""
    name = type(model).__name__
    if isinstance(model, nn.Linear):
        return [model]
    if not (isinstance(model, nn.Module) and hasattr(model, "get_output_embeddings")):
        raise TypeError(
            f"patch needs an nn.Linear or a module with get_output_embeddings(), got {name}: give"
            " it the output layer itself, as in patch(model.lm_head)"
        )
    if (output := model.get_output_embeddings()) is None:  # type: ignore[operator]
        raise TypeError(f"{name} has no output layer: its get_output_embeddings() gave None")
    shape = getattr(getattr(output, "weight", None), "shape", None)
    parts = output.modules() if isinstance(output, nn.Module) else ()
    if layers := [x for x in parts if isinstance(x, nn.Linear) and x.weight.shape == shape]:
        return layers
    kind = f"{type(output).__module__}.{type(output).__qualname__}"
    raise TypeError(f"{name}'s output layer is a {kind}, and patch needs an nn.Linear")


def _input_embedding(model: Any) -> Any:
    try:
        embedding = model.get_input_embeddings()
    except (AttributeError, NotImplementedError):
        return None
    return embedding if isinstance(embedding, nn.Module) else None


def _attribute(module: nn.Module) -> str:
    """Accelerate keeps the forward of a module that it places or offloads under another name."""
    return "_old_forward" if "_old_forward" in vars(module) else "forward"


def _forward_of(module: nn.Module) -> Forward | None:
    forward = vars(module).get(_attribute(module))
    return forward if isinstance(forward, Forward) else None


def _check(linear: nn.Linear) -> None:
    kind = f"{type(linear).__module__}.{type(linear).__qualname__}"
    if not linear.weight.is_floating_point():
        raise TypeError(f"{kind} is quantised, to {linear.weight.dtype}: patch needs plain weights")
    forward = getattr(linear, _attribute(linear))
    if not _forward_of(linear) and getattr(forward, "__func__", None) is not nn.Linear.forward:
        raise TypeError(f"{kind} has a forward of its own, which patch would skip")
    if not linear.in_features:
        raise ValueError(f"{kind} has no weight yet: call it once before patch")


def _install(linear: nn.Linear, options: Options) -> None:
    setattr(linear, _attribute(linear), Forward(linear, options))


class _Watch:
    """A forward hook. ``resize_token_embeddings`` gives a model a new output layer, and some
    trainers read the layer's weight and never call it."""

    def __init__(self, model: Any, options: Options, layers: list[nn.Linear]) -> None:
        self.model, self.options, self.layers = model, options, layers
        self.output, self.patience = model.get_output_embeddings(), _EMBEDDING_CALLS

    def __call__(self, module: nn.Module, *_: Any) -> None:
        if not (module.training and torch.is_grad_enabled()):
            return
        if self.model.get_output_embeddings() is not self.output:
            compiling = torch.compiler.is_compiling()
            (torch.compiler.disable(self._follow) if compiling else self._follow)()
        elif not torch.compiler.is_compiling() and self.patience:
            self._expect_a_call(module is self.model)

    def _follow(self) -> None:
        layers = _output_layers(self.model)
        for linear in layers:
            if linear not in self.layers and not _forward_of(linear):
                _check(linear)
                _install(linear, self.options)
        self.output, self.layers = self.model.get_output_embeddings(), layers
        self.patience = _EMBEDDING_CALLS

    def _expect_a_call(self, is_overdue: bool) -> None:
        if any(not forward or forward.is_used for forward in map(_forward_of, self.layers)):
            self.patience = 0
            return
        self.patience = 0 if is_overdue else self.patience - 1
        if not self.patience:
            warnings.warn(
                f"{type(self.model).__name__} is training, but its patched output layer is never"
                " called in train(), so nothing is sampled. A trainer with a fused loss of its own,"
                " such as TRL's SFTTrainer, only reads the weight",
                stacklevel=1,
            )
