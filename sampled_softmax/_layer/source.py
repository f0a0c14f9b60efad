"""Whether the model that a layer was made from still has the table that the layer trains."""

import weakref
from typing import Any

from torch import nn

from .._torch.private import has_forward_hooks, living_modules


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
    """The ``nn.Linear`` that ``from_linear`` was given, and the places where models hold it.

    Transformers' ``resize_token_embeddings`` and PEFT put another module in such a place, and
    leave no sign on the old one. Nothing here keeps a module or a table alive.
    """

    def __init__(self, linear: nn.Linear) -> None:
        self.linear = weakref.ref(linear)
        self.original = [id(param) for param in linear.parameters()]
        self.places = [
            (weakref.ref(parent), name)
            for parent, members in living_modules()
            for name, child in members.items()
            if child is linear
        ]

    def check(self, head: nn.Module) -> None:
        known = self.original + [id(param) for param in head.parameters()]
        for module in [self.linear()] + [getattr(at(), name, None) for at, name in self.places]:
            if not isinstance(module, nn.Module) or any(each is head for each in module.modules()):
                continue
            for name, param in module.named_parameters():
                if id(param) not in known:
                    raise RuntimeError(
                        "the nn.Linear that this layer was made from has since been changed or"
                        f" replaced, and the layer would not train its new {name}, of shape"
                        f" {tuple(param.shape)}: call from_linear again"
                    )
