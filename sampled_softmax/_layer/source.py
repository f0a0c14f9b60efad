"""Whether the model that a layer was made from still has the table that the layer trains."""

import weakref
from typing import Any

from torch import nn

from .._torch.hooks import before_child_is_set
from .._torch.private import child_of, has_forward_hooks

_SOURCES: "weakref.WeakSet[Source]" = weakref.WeakSet()


def check_linear(linear: nn.Linear) -> None:
    """Whatever it does besides h·w + b would be left out."""
    kind = f"{type(linear).__module__}.{type(linear).__qualname__}"
    if not isinstance(linear, nn.Linear):
        wraps = isinstance(getattr(linear, "base_layer", None), nn.Linear)
        advice = ", which wraps one with an adapter: merge that into it first" if wraps else ""
        raise TypeError(f"linear must be a torch.nn.Linear, got {kind}{advice}")
    if type(linear).forward is not nn.Linear.forward:
        raise TypeError(f"{kind} has a forward of its own, which the sampled layer would skip")
    if has_forward_hooks(linear) or ("forward" in vars(linear) and not options_of_patch(linear)):
        raise ValueError("linear has forward hooks, which the sampled layer would skip: use patch")


def options_of_patch(linear: nn.Linear) -> dict[str, Any]:
    """Those that a patched one trains with."""
    return getattr(vars(linear).get("forward"), "as_layer", dict)()


class Source:
    """The ``nn.Linear`` that ``from_linear`` was given, and the places where it has been replaced.

    Transformers' ``resize_token_embeddings`` and PEFT put another module in its place, and leave no
    sign on the old one, so a hook notes that. Nothing here keeps a module or a table alive.
    """

    def __init__(self, linear: nn.Linear) -> None:
        self.linear = weakref.ref(linear)
        self.original = [id(param) for param in linear.parameters()]
        self.places: list[tuple[weakref.ref[nn.Module], str]] = []  # a parent, and a child's name
        _SOURCES.add(self)
        before_child_is_set(_note_replacement)

    def check(self, head: nn.Module) -> None:
        known = self.original + [id(param) for param in head.parameters()]
        successors = [getattr(parent(), name, None) for parent, name in self.places]
        for module in [self.linear(), *successors]:
            if not isinstance(module, nn.Module) or any(each is head for each in module.modules()):
                continue
            for name, param in module.named_parameters():
                if id(param) not in known:
                    raise RuntimeError(
                        "the nn.Linear that this layer was made from has since been changed or"
                        f" replaced, and the layer would not train its new {name}, of shape"
                        f" {tuple(param.shape)}: call from_linear again"
                    )


def _note_replacement(parent: nn.Module, name: str, _: nn.Module | None) -> None:
    old = child_of(parent, name)
    if not isinstance(old, nn.Linear):
        return
    for source in _SOURCES:
        if source.linear() is old:
            source.places.append((weakref.ref(parent), name))
