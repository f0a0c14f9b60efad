"""Finding a model's output layers, and putting a ``Forward`` in them."""

from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from .linear import Forward, forwards_of, with_product
from .options import PatchOptions


def output_layers(model: Any) -> list[nn.Linear]:
    """Checked. PEFT wraps the layer, and may keep a copy of it for each adapter."""
    name = type(model).__name__
    if isinstance(model, nn.Linear):
        return [_checked(model)]
    if isinstance(model, nn.Embedding | Tensor):
        raise TypeError(
            f"patch cannot see the product of a model that scores by h @ table.T, got {name}. In"
            " place of that product and its cross-entropy, call"
            " sampled_softmax.functional.sampled_cross_entropy(h, table, target, proposal), with"
            " one proposal = LearnedUnigram(len(table)) for all steps. For a large table, also give"
            " it and the nn.Embedding sparse=True, and train with optim.RowAdam"
        )
    if not (isinstance(model, nn.Module) and hasattr(model, "get_output_embeddings")):
        raise TypeError(
            "patch needs an nn.Linear, a module with get_output_embeddings(), or a trainer of"
            f" Transformers or TRL, got {name}: give it the output layer itself, as in"
            " patch(model.lm_head)"
        )
    output = model.get_output_embeddings()  # type: ignore[operator]
    if output is None:
        raise TypeError(f"{name} has no output layer: its get_output_embeddings() gave None")
    shape = getattr(getattr(output, "weight", None), "shape", None)
    parts = output.modules() if isinstance(output, nn.Module) else ()
    linears = [each for each in parts if isinstance(each, nn.Linear) and each.weight.shape == shape]
    if not linears:
        raise TypeError(f"{name}'s output layer is a {_kind(output)}, and patch needs an nn.Linear")
    return [_checked(each) for each in linears]


def install(linear: nn.Linear, options: PatchOptions) -> None:
    if _is_wrapped(linear):
        for forward in forwards_of(linear):
            forward.start(options)
    else:
        replaced = _other_forward(linear)
        setattr(linear, _attribute(linear), Forward(linear, options, replaced))


def uninstall(module: nn.Module) -> None:
    if not isinstance(module, nn.Linear):
        return
    for forward in forwards_of(module):
        forward.stop()
    name = _attribute(module)
    ours = vars(module).get(name)
    if not isinstance(ours, Forward):
        return
    delattr(module, name)
    if ours.replaced is not None:
        setattr(module, name, ours.replaced)
    elif name != "forward":
        setattr(module, name, MethodType(type(module).forward, module))


def _attribute(module: nn.Module) -> str:
    """Accelerate keeps the forward of a module that it places or offloads under another name."""
    return "_old_forward" if "_old_forward" in vars(module) else "forward"


def _other_forward(linear: nn.Linear) -> Any:
    """One that is not its class's, and not ours, if the layer has one."""
    forward = getattr(linear, _attribute(linear))
    if isinstance(forward, Forward):
        return forward.replaced
    return None if getattr(forward, "__func__", None) is type(linear).forward else forward


def _is_wrapped(linear: nn.Linear) -> bool:
    """Whether something has wrapped our forward since."""
    is_ours = isinstance(getattr(linear, _attribute(linear)), Forward)
    return not is_ours and _other_forward(linear) is not None and bool(forwards_of(linear))


def _checked(linear: nn.Linear) -> nn.Linear:
    kind = _kind(linear)
    if not linear.weight.is_floating_point():
        raise TypeError(f"{kind} is quantised, to {linear.weight.dtype}: patch needs plain weights")
    if not linear.in_features:
        raise ValueError(f"{kind} has no weight yet: call it once before patch")
    if not (_is_wrapped(linear) or _ends_in_a_product(linear)):
        raise TypeError(f"{kind} has a forward of its own, whose result is not that of an F.linear")
    return linear


@torch.no_grad()
def _ends_in_a_product(linear: nn.Linear) -> bool:
    """Another forward may cast or normalise its operands first. It is tried on one row."""
    other = _other_forward(linear)
    if other is None and type(linear).forward is nn.Linear.forward:
        return True
    row = linear.weight.new_zeros(1, linear.in_features)
    logits = linear.weight.new_zeros(1, linear.out_features)
    try:
        return with_product(linear, other, row, lambda *_, **__: logits) is logits
    except (RuntimeError, TypeError, ValueError):
        return False


def _kind(value: object) -> str:
    return f"{type(value).__module__}.{type(value).__qualname__}"
