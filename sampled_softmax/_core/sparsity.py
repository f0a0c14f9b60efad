"""What a sparse gradient needs of its table, and what silently takes the sparsity away."""

import warnings
import weakref

import torch
from torch import Tensor

from .scorer import Scorer

_WATCHED: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()


def expect_sparse_gradients(scorer: Scorer) -> None:
    weight, bias = scorer.weight, scorer.bias
    if not (weight.is_leaf and (bias is None or bias.is_leaf)):
        raise ValueError("sparse=True needs weight and bias to be parameters, not computed tensors")
    if weight.requires_grad and weight.untyped_storage() not in _WATCHED:
        _WATCHED.add(weight.untyped_storage())

        def check_once(table: Tensor) -> None:
            hook.remove()
            if table.grad is not None and not table.grad.is_sparse:
                warnings.warn(
                    "sparse=True, but the weight's gradient is dense, so every step costs O(V)."
                    " Something else gives it a dense one: if it is tied to an nn.Embedding, give"
                    " that sparse=True too.",
                    stacklevel=1,
                )

        hook = weight.register_post_accumulate_grad_hook(check_once)
