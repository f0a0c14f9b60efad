"""``patch`` and ``unpatch``, of a model or of its trainer."""

import functools
import warnings
from typing import Any, TypeVar

from torch import nn

from . import layers, reference, trl
from .options import PatchOptions
from .watch import stop_watching, watch

Patched = TypeVar("Patched")
_OF_A_SAMPLE = {"proposal", "estimator", "sampling", "groups", "remove_accidental_hits"}


def patch(model: Patched, num_samples: int | str | None = None, **options: Any) -> Patched:
    """Make the loss on a model's logits cheap, by sampling its gradient. It acts in place.

    In ``train()`` with gradients on, the output layer returns logits that are not computed yet.

    - Cross-entropies, a gather, ``logsumexp``, the entropy, ``argmax`` and sums over the classes
      have their true values. Only their gradient is sampled, without bias.
    - Any other use computes the logits, gives what ``nn.Linear`` gives, and warns once.

    Otherwise the layer is as it was, and so is the state dict. A second call replaces the options.

    Args:
        model: an ``nn.Linear``, a module with ``get_output_embeddings()``, Transformers'
            ``Trainer``, or TRL's trainer for SFT, DPO, KTO, GRPO or RLOO.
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
    if unknown := sorted(options.keys() - PatchOptions._fields):
        raise TypeError(
            f"patch has no option {unknown[0]}: it takes {', '.join(PatchOptions._fields)}. How"
            " logits are scaled and how the loss is reduced follow from the model's own code"
        )
    apply = _patch_trainer if _is_trainer(model) else _patch_model
    apply(model, PatchOptions(num_samples, **options))
    if num_samples is None and (unused := sorted(_OF_A_SAMPLE & options.keys())):
        warnings.warn(
            f"patch scores every class unless it is given num_samples, so {unused[0]} has no"
            ' effect. For a sampled loss, add num_samples="auto"',
            stacklevel=2,
        )
    return model


def unpatch(model: Patched) -> Patched:
    """Undo every ``patch`` of a model, its parts or a trainer's models, in place, and return it."""
    given: Any = model
    if _is_trainer(given):
        if getattr(vars(given).get("call_model_init"), "func", None) is _new_model:
            del given.call_model_init
        was_patched = given.model is not None and trl.is_patched(given.model)
        for each in (given.model, getattr(given, "ref_model", None)):
            if each is not None:
                unpatch(each)
        if was_patched:
            reference.recompute(given)
    elif isinstance(given, nn.Module):
        for module in given.modules():
            stop_watching(module)
            layers.uninstall(module)
            trl.uninstall(module)
    else:
        raise TypeError(f"model must be a torch.nn.Module or a trainer, got {type(given).__name__}")
    return model


def _patch_model(model: Any, options: PatchOptions, is_watched: bool = True) -> None:
    for linear in (found := layers.output_layers(model)):
        options.check(linear.out_features)
    unpatch(model)
    for linear in found:
        layers.install(linear, options)
    if is_watched and not isinstance(model, nn.Linear):
        watch(model, options, found)


def _patch_trainer(trainer: Any, options: PatchOptions) -> None:
    if not trl.is_trl(trainer):
        _patch_model(trainer.model, options)
        if trainer.model_init is not None:
            trainer.call_model_init = functools.partial(_new_model, trainer, options)
        return
    models, was_patched = trl.models_of(trainer), trl.is_patched(trainer.model)
    # Only label smoothing and a loss function of the user's call the layer.
    _patch_model(trainer.model, options, is_watched=False)
    for model in models:
        trl.install(model, options)
    if not was_patched:
        reference.recompute(trainer)


def _new_model(trainer: Any, options: PatchOptions, *trial: Any) -> Any:
    """A trainer with ``model_init`` makes one each time that it trains."""
    _patch_model(model := type(trainer).call_model_init(trainer, *trial), options)
    return model


def _is_trainer(given: object) -> bool:
    kinds = ((kind.__module__, kind.__name__) for kind in type(given).__mro__)
    return ("transformers.trainer", "Trainer") in kinds
