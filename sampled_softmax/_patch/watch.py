"""Noticing that a model's output layer has been replaced, or is never called.

``resize_token_embeddings`` gives a model a new one, and some trainers only read its weight.
"""

import warnings
import weakref
from typing import Any

import torch
from torch import nn

from .._torch.private import forward_hooks, uncompiled
from .layers import install, output_layers
from .linear import forwards_in_force
from .options import PatchOptions

_EMBEDDING_CALLS = 8  # more than any model makes before it reaches its output layer


def watch(model: Any, options: PatchOptions, layers: list[nn.Linear]) -> None:
    hook = Watch(model, options, layers)
    model.register_forward_hook(hook)
    try:
        embedding = model.get_input_embeddings()
    except (AttributeError, NotImplementedError):
        return
    if isinstance(embedding, nn.Module):  # PEFT and TRL pass by the model's own hooks
        embedding.register_forward_hook(hook.relay)


def stop_watching(module: nn.Module) -> None:
    hooks = forward_hooks(module)
    for key in [key for key, hook in hooks.items() if isinstance(hook, Watch | Relay)]:
        del hooks[key]


class Relay:
    """The embedding's hook. A copy does nothing, unless the whole model was copied."""

    watch: "weakref.ref[Watch] | None" = None

    def __call__(self, module: nn.Module, *_: Any) -> None:
        watch = None if self.watch is None else self.watch()
        if watch is not None:
            watch(module)

    def __reduce__(self) -> tuple[Any, ...]:
        return Relay, ()


class Watch:
    """The model's hook."""

    options: PatchOptions

    def __init__(self, model: Any, options: PatchOptions, layers: list[nn.Linear]) -> None:
        self.__setstate__({"model": model, "options": options})
        self._note(model, layers)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": self.model()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.model: weakref.ref[Any] = weakref.ref(state["model"])
        self.relay: Relay = state.get("relay") or Relay()
        self.relay.watch = weakref.ref(self)

    def __call__(self, module: nn.Module, *_: Any) -> None:
        if not (module.training and torch.is_grad_enabled()):
            return
        model = self.model()
        if model is None:
            return
        if model.get_output_embeddings() is not self.output:
            uncompiled(self._follow)(model)
        elif not torch.compiler.is_compiling() and self.patience:
            self._expect_a_call(model, is_overdue=module is model)

    def _note(self, model: Any, layers: list[nn.Linear]) -> None:
        self.output: nn.Module = model.get_output_embeddings()
        self.layers = layers
        self.patience = _EMBEDDING_CALLS  # calls left until an unused layer gets a warning

    def _follow(self, model: Any) -> None:
        try:
            layers = output_layers(model)
        except (TypeError, ValueError) as error:
            parts = set(model.modules())
            layers = [each for each in self.layers if each in parts]
            if not layers:
                message = f"sampled_softmax.patch samples nothing, since the model changed: {error}"
                warnings.warn(message, stacklevel=1)
        for linear in layers:
            if linear not in self.layers and not forwards_in_force([linear]):
                install(linear, self.options)
        self._note(model, layers)

    def _expect_a_call(self, model: Any, is_overdue: bool) -> None:
        waiting = forwards_in_force(self.layers)
        if not waiting or any(each.is_used for each in waiting):
            self.patience = 0
            return
        self.patience = 0 if is_overdue else self.patience - 1
        if not self.patience:
            warnings.warn(
                f"{type(model).__name__} is training, but its patched output layer is never called"
                " in train(), so nothing is sampled. A trainer with a fused loss of its own only"
                " reads the weight. Of those, sampled_softmax.patch(trainer) serves most of TRL's,"
                " and leaves any other as it is",
                stacklevel=1,
            )
