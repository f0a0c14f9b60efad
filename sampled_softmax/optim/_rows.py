"""The rule for sparse gradients: Adam without momentum, on the rows present."""

from typing import Any

import torch
from torch import Tensor

from .._core.dtypes import sum_dtype
from .._core.memory import on_huge_pages
from .._kernels import dispatch
from .._kernels.records import RowStep


def new_state(param: Tensor, rowwise: bool) -> dict[str, Tensor]:
    def zeros(dtype: torch.dtype, *row: int) -> Tensor:
        return on_huge_pages(param.new_empty(len(param), *row, dtype=dtype)).zero_()

    return {
        "step": torch.zeros((), dtype=torch.long, device="cpu"),
        "exp_avg_sq": zeros(sum_dtype(param.dtype), 1 if rowwise else param[0].numel()),
        "last_step": zeros(torch.long),
    }


def update(param: Any, state: dict[str, Tensor], group: dict[str, Any]) -> None:
    grad = param.grad
    grad = coalesced(param, grad if grad.is_sparse else grad.to_sparse(1))
    if grad.sparse_dim() != 1:
        raise ValueError(f"a sparse gradient must be sparse in rows only, got {grad.sparse_dim()}")
    lr = float(group["lr"])
    decay = group["weight_decay"]
    shrink = 1.0
    if group["decoupled_weight_decay"]:
        decay, shrink = 0.0, 1 - lr * decay
    step = RowStep(
        table=param,
        moments=state["exp_avg_sq"],
        last_step=state["last_step"],
        steps=state["step"],
        lr=lr,
        beta2=group["betas"][1],
        eps=group["eps"],
        decay=decay,
        shrink=shrink,
    )
    dispatch.update_rows(grad, step)


def coalesced(param: Tensor, grad: Tensor) -> Tensor:
    """A repeated row must add up before it is squared."""
    if grad.is_coalesced():
        return grad
    return dispatch.coalesce(param, grad) if grad.sparse_dim() == 1 else grad.coalesce()
