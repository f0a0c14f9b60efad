"""The rule for sparse gradients: Adam without momentum, on the rows present."""

from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .._dtypes import sum_dtype


def shapes(param: Tensor, rowwise: bool) -> dict[str, tuple[int, ...]]:
    width = 1 if rowwise else param.shape[1:].numel()
    return {"exp_avg_sq": (param.shape[0], width), "last_step": param.shape[:1]}


def new_state(param: Tensor, rowwise: bool) -> dict[str, Tensor]:
    state = {"step": torch.zeros((), dtype=torch.long, device="cpu")}
    for name, shape in shapes(param, rowwise).items():
        dtype = torch.long if name == "last_step" else sum_dtype(param.dtype)
        state[name] = _kernels.on_huge_pages(param.new_empty(shape, dtype=dtype)).zero_()
    return state


def update(param: Any, state: dict[str, Tensor], group: dict[str, Any]) -> None:
    grad = param.grad
    grad = merged(param, grad if grad.is_sparse else grad.to_sparse(1))
    if grad.sparse_dim() != 1:
        raise ValueError(f"a sparse gradient must be sparse in rows only, got {grad.sparse_dim()}")
    lr, decay, shrink = float(group["lr"]), group["weight_decay"], 1.0
    if group["decoupled_weight_decay"]:
        decay, shrink = 0.0, 1 - lr * decay
    tables = param, state["exp_avg_sq"], state["last_step"], state["step"]
    step = _kernels.RowStep(*tables, lr, group["betas"][1], group["eps"], decay, shrink)
    _kernels.choose(*tables[:2], contiguous=True).update_rows(grad, step)


def merged(param: Tensor, grad: Tensor) -> Tensor:
    """A repeated row must add up before it is squared."""
    if grad.is_coalesced():
        return grad
    return _kernels.choose(grad).merged(param, grad) if grad.sparse_dim() == 1 else grad.coalesce()
