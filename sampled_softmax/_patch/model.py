"""``patch`` and ``unpatch``, of a model or of its trainer."""

import functools
from typing import Any, TypeVar

from torch import nn

from . import layers, trl
from .options import Options
from .watch import Watch, stop_watching, watch

Patched = TypeVar("Patched")
_Watch = Watch  # as release e8b4c7b's pickles name it


def patch(model: Patched, num_samples: int | str | None = None, **options: Any) -> Patched:
    """Make the loss on a model's logits cheap, by sampling. It acts in place, and returns it.

    In ``train()`` with gradients on, the output layer returns logits that are not computed yet.

    - A mean or a sum of cross-entropies on them is **an estimate**. If your code computes with that
      value, give ``num_samples="all"``.
    - A value for each row is exact, and only its gradient is sampled: ``reduction="none"``, a
      gather, ``logsumexp``, the entropy, ``argmax`` or a sum over the classes.
    - Any other use computes the logits, gives what ``nn.Linear`` gives, and warns once.

    Otherwise the layer is as it was, and so is the state dict. A second call replaces the options.

    Args:
        model: an ``nn.Linear``, a module with ``get_output_embeddings()``, Transformers'
            ``Trainer``, or TRL's trainer for SFT, DPO, KTO, GRPO or RLOO.
        num_samples: candidates m for each row. None chooses from the number of classes V. With
            ``"all"`` or m ≥ V every value is exact, and unless ``gradient_samples`` is given, every
            gradient too.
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
    (_patch_trainer if _is_trainer(model) else _patch_model)(model, Options(num_samples, **options))
    return model


def unpatch(model: Patched) -> Patched:
    """Undo every ``patch`` of a model, its parts or a trainer's models, in place, and return it."""
    given: Any = model
    if _is_trainer(given):
        if getattr(vars(given).get("call_model_init"), "func", None) is _new_model:
            del given.call_model_init
        for each in (given.model, getattr(given, "ref_model", None)):
            if each is not None:
                unpatch(each)
    elif isinstance(given, nn.Module):
        for module in given.modules():
            stop_watching(module)
            layers.uninstall(module)
            trl.uninstall(module)
    else:
        raise TypeError(f"model must be a torch.nn.Module or a trainer, got {type(given).__name__}")
    return model


def _patch_model(model: Any, options: Options, is_watched: bool = True) -> None:
    for linear in (found := layers.output_layers(model)):
        options.check(linear.out_features)
    unpatch(model)
    for linear in found:
        layers.install(linear, options)
    if is_watched and not isinstance(model, nn.Linear):
        watch(model, options, found)


def _patch_trainer(trainer: Any, options: Options) -> None:
    if not trl.is_trl(trainer):
        _patch_model(trainer.model, options)
        if trainer.model_init is not None:
            trainer.call_model_init = functools.partial(_new_model, trainer, options)
        return
    models = trl.models_of(trainer)
    # Only label smoothing and a loss function of the user's call the layer.
    _patch_model(trainer.model, options, is_watched=False)
    for model in models:
        trl.install(model, options, trainer.accelerator)


def _new_model(trainer: Any, options: Options, *trial: Any) -> Any:
    """A trainer with ``model_init`` makes one each time that it trains."""
    _patch_model(model := type(trainer).call_model_init(trainer, *trial), options)
    return model


def _is_trainer(given: object) -> bool:
    kinds = ((kind.__module__, kind.__name__) for kind in type(given).__mro__)
    return ("transformers.trainer", "Trainer") in kinds
