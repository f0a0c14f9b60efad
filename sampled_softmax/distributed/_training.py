"""Makes gradient scalers and optimizers, which know nothing of shards, treat them rightly."""

import weakref
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor
from torch.optim import Optimizer

from .._core.owners import SHARDED_LAYERS, sharded_parameters
from .._torch.hooks import before_optimizer_steps
from .._torch.private import sparse_values

_SEEN: weakref.WeakSet[Optimizer] = weakref.WeakSet()


def share_overflows(layer: Any) -> None:
    """If one shard's gradient overflows, all do, so that every rank's scaler skips the step."""
    trained = [param for param in layer.parameters(recurse=False) if param.requires_grad]
    for param in trained:
        if not any(param is each for each in SHARDED_LAYERS[layer]):
            param.register_post_accumulate_grad_hook(_share)
            SHARDED_LAYERS[layer].append(param)


def _share(param: Any) -> None:
    layer = sharded_parameters().get(id(param))
    if layer is None or param.grad is None:
        return
    values = sparse_values(param.grad) if param.grad.is_sparse else param.grad
    if values.numel():
        low, high = values.aminmax()
        flag = 0 * low + 0 * high  # NaN unless both are finite
    else:
        flag = values.sum()
    values[:1] += layer._from_all(flag).sum()


def watch(layer: Any) -> None:
    """A checkpoint takes a plain tensor for a replica, and would keep one rank's state only."""
    SHARDED_LAYERS[layer] = []
    before_optimizer_steps(_adopt)


def _adopt(optimizer: Optimizer, *_: Any) -> None:
    """It does nothing to an optimizer that has no shard."""
    for param in _shards_of(optimizer):
        if optimizer not in _SEEN:
            _SEEN.add(optimizer)
            optimizer.register_state_dict_post_hook(_as_shards)
        state = optimizer.state.get(param, {})  # it may have been loaded since the last step
        state.update({key: v.to_local() for key, v in state.items() if isinstance(v, DTensor)})


def _shards_of(optimizer: Optimizer) -> dict[Tensor, Any]:
    layers = sharded_parameters()
    params = (param for group in optimizer.param_groups for param in group["params"])
    return {param: layers[id(param)] for param in params if id(param) in layers}


def _as_shards(optimizer: Optimizer, saved: dict[str, Any]) -> None:
    layers = _shards_of(optimizer)
    for group, keys in zip(optimizer.param_groups, saved["param_groups"], strict=True):
        for param, key in zip(group["params"], keys["params"], strict=True):
            if param in layers and key in saved["state"]:
                saved["state"][key] = {
                    name: layers[param]._shard(value) if torch.is_tensor(value) else value
                    for name, value in saved["state"][key].items()
                }
