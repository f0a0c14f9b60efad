"""``patch`` and ``unpatch``, of a model or of its trainer."""

import functools
import warnings
from typing import Any, TypeVar

from torch import nn

from . import layers, trl
from .options import PatchOptions
from .watch import stop_watching, watch

Patched = TypeVar("Patched")
_OF_A_SAMPLE = {"proposal", "estimator", "sampling", "groups", "remove_accidental_hits"}


def patch(model: Patched, num_samples: int | str | None = None, **options: Any) -> Patched:
    """Make the loss on a model's logits cheap, by sampling its gradient. It acts in place.

    In ``train()``, and without gradients, the output layer puts off computing its logits.

    - Cross-entropies, divergences from another patched model, a gather, ``logsumexp``, the entropy,
      ``argmax``, ``topk`` and sums over the classes have their true values. Only their gradient is
      sampled, without bias.
    - Any other use computes the logits, and gives what ``nn.Linear`` gives. In training it warns.

    The state dict stays as it was. A second call replaces the options.

    Args:
        model: an ``nn.Linear``, a module with ``get_output_embeddings()``, Transformers'
            ``Trainer``, or one of TRL's trainers.
        num_samples: by default all V classes are scored. With ``"auto"`` or a number m below V, a
            mean or a sum of cross-entropies scores only m classes a row. That is faster, and its
            value is **an estimate**. With ``"all"`` or m ≥ V the gradient is exact too, unless
            ``gradient_samples`` is given.
        options: ``SampledSoftmax``'s ``gradient_samples`` and ``sparse``. With ``num_samples``,
            also its ``proposal``, ``estimator`` (here ``"css"`` by default), ``sampling``,
            ``groups`` and ``remove_accidental_hits``.

    Returns:
        ``model``.

    Example:
        >>> linear = patch(nn.Linear(8, 50_000))
        >>> logits, target = linear(torch.randn(4, 8)), torch.randint(50_000, (4,))
        >>> nn.functional.cross_entropy(logits, target).backward()
    """
    unknown = sorted(options.keys() - PatchOptions._fields)
    if unknown:
        raise TypeError(
            f"patch has no option {unknown[0]}: it takes {', '.join(PatchOptions._fields)}. How"
            " logits are scaled and how the loss is reduced follow from the model's own code"
        )
    if is_trainer(model):
        _patch_trainer(model, PatchOptions(num_samples, **options))
    else:
        _patch_model(model, PatchOptions(num_samples, **options))
    unused = sorted(_OF_A_SAMPLE & options.keys())
    if num_samples is None and unused:
        warnings.warn(
            f"patch scores every class unless it is given num_samples, so {unused[0]} has no"
            ' effect. For a sampled loss, add num_samples="auto"',
            stacklevel=2,
        )
    return model


def unpatch(model: Patched) -> Patched:
    """Undo every ``patch`` of a model, of its parts or of a trainer's models. It acts in place.

    Args:
        model: any ``nn.Module``, or a trainer. One that is not patched is left as it is.

    Returns:
        ``model``.

    Example:
        >>> unpatch(patch(nn.Linear(8, 50_000)))
        Linear(in_features=8, out_features=50000, bias=True)
    """
    if is_trainer(model):
        _unpatch_trainer(model)
    elif isinstance(model, nn.Module):
        for module in model.modules():
            stop_watching(module)
            layers.uninstall(module)
    else:
        raise TypeError(f"model must be a torch.nn.Module or a trainer, got {type(model).__name__}")
    return model


def _unpatch_trainer(trainer: Any) -> None:
    call_model_init = vars(trainer).get("call_model_init")
    if getattr(call_model_init, "func", None) is _new_model:
        del trainer.call_model_init
    if trainer.model is not None:
        unpatch(trainer.model)
    if trl.is_patched(trainer):
        for model in trl.other_models(trainer):
            unpatch(model)
        trl.uninstall(trainer)
        trl.recompute_reference(trainer)


def _patch_model(model: Any, options: PatchOptions) -> None:
    linears = layers.output_layers(model)
    for linear in linears:
        options.check(linear.out_features)
    unpatch(model)
    for linear in linears:
        layers.install(linear, options)
    if not isinstance(model, nn.Linear):
        watch(model, options, linears)


def _patch_trainer(trainer: Any, options: PatchOptions) -> None:
    _patch_model(trainer.model, options)
    if trainer.model_init is not None:
        trainer.call_model_init = functools.partial(_new_model, trainer, options)
    if trl.is_trl(trainer) and not trl.is_patched(trainer):
        for model in trl.other_models(trainer):
            for linear in layers.output_layers(model):
                layers.install(linear, PatchOptions(None))
        trl.install(trainer)
        trl.recompute_reference(trainer)


def _new_model(trainer: Any, options: PatchOptions, *trial: Any) -> Any:
    """A trainer with ``model_init`` makes one each time that it trains."""
    model = type(trainer).call_model_init(trainer, *trial)
    _patch_model(model, options)
    return model


def is_trainer(given: object) -> bool:
    kinds = ((kind.__module__, kind.__name__) for kind in type(given).__mro__)
    return ("transformers.trainer", "Trainer") in kinds
