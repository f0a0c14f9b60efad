"""Trainers clip with torch's norm, which cannot take sparse gradients. None is imported here."""

import functools
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from .optim import clip_grad_norm_


def clip_sparse_gradients_in(trainer: Any) -> None:
    """Make a trainer clip, and measure its gradients' norm, with ``optim.clip_grad_norm_``.

    ``trainer`` is Lightning's ``Trainer``, Transformers' ``Trainer``, or an ``Accelerator``. Only
    that object changes, and its own setting for the largest norm still holds.
    """
    accelerator = getattr(trainer, "accelerator", trainer)
    if hasattr(trainer, "precision_plugin"):
        trainer.precision_plugin.clip_grad_by_norm = _clip_for_lightning
    elif hasattr(accelerator, "unscale_gradients"):
        accelerator.clip_grad_norm_ = functools.partial(_clip_for_accelerate, accelerator)
    else:
        kind = type(trainer).__name__
        raise TypeError(f"expected a Lightning or Transformers Trainer, or an Accelerator: {kind}")


def _clip_for_lightning(optimizer: Any, clip_val: float) -> None:
    clip_grad_norm_([p for group in optimizer.param_groups for p in group["params"]], clip_val)


def _clip_for_accelerate(
    accelerator: Any, parameters: Iterable[Tensor], max_norm: float, norm_type: float = 2.0
) -> Tensor:
    accelerator.unscale_gradients()
    return clip_grad_norm_(parameters, max_norm, norm_type)
