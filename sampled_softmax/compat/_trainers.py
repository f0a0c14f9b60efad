"""Trainers clip with torch's norm, which cannot take sparse gradients. None is imported here."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from torch import Tensor

from .._core.owners import sharded_parameters
from ..optim import clip_grad_norm_


def clip_sparse_gradients_in(trainer: Any) -> None:
    """Make a trainer clip, and measure its gradients' norm, with ``optim.clip_grad_norm_``.

    Only that object changes, and its setting for the largest norm still holds. Whenever no gradient
    is sparse or a ``ShardedSampledSoftmax``'s, it clips in its usual way.

    Args:
        trainer: Lightning's ``Trainer``, Transformers' ``Trainer``, or an ``Accelerator``.

    Example::

        trainer = lightning.Trainer(gradient_clip_val=1.0)
        clip_sparse_gradients_in(trainer)
        trainer.fit(model)
    """
    accelerator = getattr(trainer, "accelerator", trainer)
    plugin = getattr(trainer, "precision_plugin", None)
    if plugin is not None:
        plugin.clip_grad_by_norm = partial(_clip_for_lightning, plugin)
    elif hasattr(accelerator, "unscale_gradients"):
        accelerator.clip_grad_norm_ = partial(_clip_for_accelerate, accelerator)
        if hasattr(trainer, "create_accelerator_and_postprocess"):
            trainer.create_accelerator_and_postprocess = partial(_new_accelerator, trainer)
    else:
        kind = type(trainer).__name__
        raise TypeError(f"expected a Lightning or Transformers Trainer, or an Accelerator: {kind}")


def _need_ours(params: list[Tensor]) -> bool:
    shards = sharded_parameters()
    return any(id(p) in shards or (p.grad is not None and p.grad.is_sparse) for p in params)


def _clip_for_lightning(plugin: Any, optimizer: Any, clip_val: float) -> None:
    params = [param for group in optimizer.param_groups for param in group["params"]]
    if _need_ours(params):
        clip_grad_norm_(params, clip_val)
    else:
        type(plugin).clip_grad_by_norm(plugin, optimizer, clip_val)


def _clip_for_accelerate(
    accelerator: Any, parameters: Tensor | Iterable[Tensor], max_norm: float, norm_type: float = 2
) -> Any:
    params = [parameters] if isinstance(parameters, Tensor) else list(parameters)
    if not _need_ours(params):
        return type(accelerator).clip_grad_norm_(accelerator, params, max_norm, norm_type)
    accelerator.unscale_gradients()
    return clip_grad_norm_(params, max_norm, norm_type)


def _new_accelerator(trainer: Any) -> None:
    """A search of hyperparameters makes one for each trial."""
    type(trainer).create_accelerator_and_postprocess(trainer)
    clip_sparse_gradients_in(trainer)
