"""Our functions for those of TRL's that take logits. They use only what has a rule."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _selective_log_softmax(
    logits: Tensor, index: Tensor, temperature: float = 1.0, row_mask: Tensor | None = None
) -> Tensor:
    def of_rows(log_probs: Tensor, ids: Tensor) -> Tensor:
        if ids.dim() == log_probs.dim():
            return log_probs.gather(-1, ids)
        return log_probs.gather(-1, ids[..., None])[..., 0]

    log_probs = _log_softmax(logits, temperature)
    if row_mask is None:
        return of_rows(log_probs, index)
    is_counted = row_mask != 0
    return _at(is_counted, of_rows(log_probs[is_counted], index[is_counted]))


def _selective_log_softmax_and_entropy(
    logits: Tensor,
    index: Tensor,
    entropy_requires_grad: bool = True,
    temperature: float = 1.0,
    row_mask: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    log_probs = _selective_log_softmax(logits, index, temperature, row_mask)
    scaled = _log_softmax(logits, temperature)
    if row_mask is None:
        entropy = _entropy_from_logits(scaled)
    else:
        entropy = _at(row_mask != 0, _entropy_from_logits(scaled[row_mask != 0]))
    return log_probs, entropy if entropy_requires_grad else entropy.detach()


def _entropy_from_logits(logits: Tensor, chunk_size: int = 0) -> Tensor:
    log_probs = _log_softmax(logits, 1.0)
    return -(log_probs.exp() * log_probs).sum(-1)


def _log_softmax(logits: Tensor, temperature: float) -> Tensor:
    logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
    return (logits if temperature == 1 else logits / temperature).log_softmax(-1)


def _at(mask: Tensor, values: Tensor) -> Tensor:
    """With 0 elsewhere."""
    return values.new_zeros(*mask.shape, *values.shape[1:]).index_put_((mask,), values)


OF_LOGITS: dict[str, Callable[..., Any]] = {
    "selective_log_softmax": _selective_log_softmax,
    "selective_log_softmax_and_entropy": _selective_log_softmax_and_entropy,
    "entropy_from_logits": _entropy_from_logits,
}
