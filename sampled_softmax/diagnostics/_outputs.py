"""A model's output layers, of any kind, for as long as ``compare`` has them."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _step
from .._layer import SampledSoftmax
from .._layer.head import Head
from .._patch import layers
from .._patch.layer_call import Observer
from .._patch.linear import Forward, forwards_in_force
from .._patch.options import PatchOptions
from .._proposals import Proposal


class Sizes(NamedTuple):
    num_samples: int | str | None
    gradient_samples: int | None


EXACT = Sizes("all", None)


class Output(NamedTuple):
    classes: int
    sizes: Sizes  # as it trains
    use: Callable[[Sizes | None], None]  # None is the full softmax, as the model would compute it
    is_guessed: bool = False  # nothing says that it is the output layer


@contextlib.contextmanager
def borrowed(
    model: nn.Module, others: list[nn.Module], recorder: Observer
) -> Iterator[list[Output]]:
    """In ``train()``, with proposals that learn nothing. Afterwards all is as it was.

    ``others`` are a trainer's references and teachers, whose layers are patched with the model's.
    """
    with contextlib.ExitStack() as stack:
        modules = list(model.modules())
        for module in [*modules, *(part for other in others for part in other.modules())]:
            stack.enter_context(restored(module))
            if isinstance(module, Head) and not isinstance(module, SampledSoftmax):
                raise TypeError("compare runs in one process, so it cannot take a sharded layer")
        heads = [each for each in modules if isinstance(each, SampledSoftmax)]
        is_guessed = not (heads or forwards_in_force(modules) or _names_its_output(model))
        outputs = [_of_layer(stack, each, recorder) for each in heads]
        for each in (model, *others):
            if not (heads or forwards_in_force(each.modules())):
                for linear in _could_be_patched(each):
                    layers.install(linear, PatchOptions(None))
                    stack.callback(layers.uninstall, linear)
            for forward in forwards_in_force(each.modules()):
                outputs.append(_of_patch(stack, forward, recorder))
        model.train()
        yield [each._replace(is_guessed=is_guessed) for each in outputs]


def _names_its_output(model: nn.Module) -> bool:
    return isinstance(model, nn.Linear) or hasattr(model, "get_output_embeddings")


def _could_be_patched(model: nn.Module) -> list[nn.Linear]:
    """A model that does not name its output layer is taken to end in its widest one."""
    if _names_its_output(model):
        return layers.output_layers(model)
    found = [each for each in model.modules() if isinstance(each, nn.Linear)]
    if not found:
        raise TypeError(f"{type(model).__name__} holds no SampledSoftmax and no nn.Linear")
    return layers.output_layers(max(reversed(found), key=lambda each: each.out_features))


def _of_layer(stack: contextlib.ExitStack, head: SampledSoftmax, recorder: Observer) -> Output:
    sampled = head.forward
    logits = head.logits
    is_exact = False

    def use(sizes: Sizes | None) -> None:
        nonlocal is_exact
        is_exact = sizes in (None, EXACT)
        if sizes is not None and not is_exact:
            head.num_samples, head.gradient_samples = sizes  # type: ignore[assignment]

    def forward(input: Tensor, target: Tensor, **others: Any) -> Tensor:
        recorder.enter(input)
        samples = head.training and not head._scheme().takes_all(head.num_classes)
        recorder.note(object(), f"{'sampled' if samples else 'exact'} loss")
        with recorder.drawing():
            if is_exact:
                return _step.exact_loss(input, target, head._scorer(), head._objective(**others))
            return sampled(input, target, **others)

    def all_logits(input: Tensor) -> Tensor:
        recorder.enter(input)
        recorder.note(object(), "all logits for logits or log_prob")
        return logits(input)

    vars(head).update(forward=forward, logits=all_logits)
    _frozen(stack, head.proposal)
    return Output(head.num_classes, Sizes(head.num_samples, head._kept()), use)


def _of_patch(stack: contextlib.ExitStack, forward: Forward, recorder: Observer) -> Output:
    stack.enter_context(restored(forward))
    linear: Any = forward.linear()
    options = forward.options
    proposal_for = forward.proposal_for

    def use(sizes: Sizes | None) -> None:
        forward.is_on = sizes is not None
        forward.options = _with(options, sizes or EXACT)

    freeze = functools.cache(functools.partial(_frozen, stack))
    vars(forward).update(observer=recorder, warn=lambda _: None)
    vars(forward).update(proposal_for=lambda *given: freeze(proposal_for(*given)))
    return Output(linear.out_features, Sizes(*options[:2]), use)


def _with(options: PatchOptions, sizes: Sizes) -> PatchOptions:
    options = options._replace(**sizes._asdict())
    return PatchOptions(*sizes) if sizes == EXACT else options


def _frozen(stack: contextlib.ExitStack, proposal: Proposal) -> Proposal:
    """It would otherwise learn the one batch that it is measured on."""
    stack.enter_context(restored(proposal))
    vars(proposal)["_learn"] = lambda *_: None
    return proposal


@contextlib.contextmanager
def restored(given: object) -> Iterator[None]:
    """Its attributes, and a module's own buffers and gradients."""
    attributes = dict(vars(given))
    module = given if isinstance(given, nn.Module) else nn.Module()
    buffers = [(name, x, x.detach().clone()) for name, x in module.named_buffers(recurse=False)]
    grads = [(each, each.grad) for each in module.parameters(recurse=False)]
    try:
        yield
    finally:
        vars(given).clear()
        vars(given).update(attributes)
        for name, buffer, values in buffers:
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
            if not (buffer.is_meta or buffer.is_sparse or buffer.equal(values)):
                with torch.no_grad():
                    buffer.copy_(values)
        for parameter, grad in grads:
            parameter.grad = grad
