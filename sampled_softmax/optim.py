"""An optimizer and a gradient clip that take dense and sparse gradients alike."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.optimizer import ParamsT

from . import _kernels
from ._dtypes import sum_dtype

__all__ = ["RowAdam", "clip_grad_norm_"]

_FORMAT = 1


class RowAdam(torch.optim.Optimizer):
    """Adam for a whole model, whose cost on a sparse gradient depends only on the rows present.

    On dense gradients it is ``torch.optim.Adam``. On sparse ones it keeps no momentum, and decays
    a row's second moment for the steps that the row missed, which equals dense Adam with β1 = 0.
    A parameter keeps the rule of its first gradient; a later one of the other kind is converted.

    Args:
        params, lr, betas, eps, weight_decay, decoupled_weight_decay: as in ``torch.optim.Adam``.
            Weight decay acts on the rows present: an absent row does not shrink, then or later.
        rowwise: for sparse gradients, keep one second moment a row, the mean of its entries'.

    Example:
        >>> table = torch.nn.Embedding.from_pretrained(torch.zeros(3, 1), False, sparse=True)
        >>> optimizer = RowAdam(table.parameters(), lr=0.1)
        >>> table(torch.tensor([1])).sum().backward()
        >>> optimizer.step()
        >>> table.weight.detach().flatten()
        tensor([ 0.0000, -0.1000,  0.0000])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        decoupled_weight_decay: bool = False,
        rowwise: bool = False,
    ) -> None:
        sizes = {"lr": lr, "eps": eps, "weight_decay": weight_decay}
        for name, value in sizes.items():
            if not value >= 0:
                raise ValueError(f"{name} must be at least 0, got {value}")
        if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas must be two numbers in [0, 1), got {betas}")
        choices = {"decoupled_weight_decay": decoupled_weight_decay, "rowwise": rowwise}
        super().__init__(params, {**sizes, **choices, "betas": betas, "format": _FORMAT})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for group in self.param_groups:
            dense = []
            for param in group["params"]:
                if param.grad is None:
                    continue
                state = self.state[param]
                if not state:
                    state.update(_new_state(param, group["rowwise"]))
                if "last_step" in state:
                    _update_rows(param, state, group)
                else:
                    dense.append(param)
            if dense:
                self._update_dense(dense, group)
        return loss

    @torch.no_grad()
    def _update_dense(self, params: list[Any], group: dict[str, Any]) -> None:
        states = [self.state[param] for param in params]
        grads = [param.grad.to_dense() if param.grad.is_sparse else param.grad for param in params]
        adam(
            params,
            grads,
            [state["exp_avg"] for state in states],
            [state["exp_avg_sq"] for state in states],
            [],
            [state["step"] for state in states],
            fused=all(map(_fusable, params + grads)),
            has_complex=any(param.is_complex() for param in params),
            amsgrad=False,
            maximize=False,
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            **{key: group[key] for key in ("lr", "eps", "weight_decay", "decoupled_weight_decay")},
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        groups = state_dict["param_groups"]
        if (found := groups[0].get("format")) != _FORMAT:
            raise ValueError(f"expected a RowAdam state dict of format {_FORMAT}, got {found}")
        super().load_state_dict(state_dict)
        # torch casts all state to the parameter's dtype, which would round the rows' step numbers.
        keys = (key for group in groups for key in group["params"])
        params = (param for group in self.param_groups for param in group["params"])
        for key, param in zip(keys, params, strict=True):
            saved = state_dict["state"].get(key, {})
            if "last_step" in saved:
                for name in ("last_step", "exp_avg_sq"):
                    self.state[param][name] = saved[name].to(param.device, copy=True)
            elif saved:
                self.state[param]["step"] = saved["step"].to(param.device, copy=True)


def _fusable(tensor: Tensor) -> bool:
    on_device = tensor.is_cpu or tensor.is_cuda
    return on_device and tensor.is_floating_point() and tensor.is_contiguous()


def _new_state(param: Any, rowwise: bool) -> dict[str, Tensor]:
    if not param.grad.is_sparse:
        return {
            "step": torch.zeros((), dtype=torch.float32, device=param.device),
            "exp_avg": torch.zeros_like(param),
            "exp_avg_sq": torch.zeros_like(param),
        }
    shape = (len(param), 1 if rowwise else param[0].numel())
    return {
        "step": torch.zeros((), dtype=torch.long, device="cpu"),
        "exp_avg_sq": _zeros(param, shape, sum_dtype(param.dtype)),
        "last_step": _zeros(param, shape[:1], torch.long),
    }


def _zeros(like: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return _kernels.on_huge_pages(like.new_empty(shape, dtype=dtype)).zero_()


def _update_rows(param: Any, state: dict[str, Tensor], group: dict[str, Any]) -> None:
    grad = _merged(param, param.grad if param.grad.is_sparse else param.grad.to_sparse(1))
    if grad.sparse_dim() != 1:
        raise ValueError(f"a sparse gradient must be sparse in rows only, got {grad.sparse_dim()}")
    lr, decay, shrink = float(group["lr"]), group["weight_decay"], 1.0
    if group["decoupled_weight_decay"]:
        decay, shrink = 0.0, 1 - lr * decay
    tables = param, state["exp_avg_sq"], state["last_step"], state["step"]
    step = _kernels.RowStep(*tables, lr, group["betas"][1], group["eps"], decay, shrink)
    _kernels.choose(*tables[:2], contiguous=True).update_rows(grad, step)


def _merged(param: Tensor, grad: Tensor) -> Tensor:
    """A repeated row must add up before it is squared."""
    if grad.is_coalesced():
        return grad
    return _kernels.choose(grad).merged(param, grad) if grad.sparse_dim() == 1 else grad.coalesce()


def clip_grad_norm_(
    params: Tensor | Iterable[Tensor],
    max_norm: float,
    norm_type: float = 2.0,
    error_if_nonfinite: bool = False,
) -> Tensor:
    """``torch.nn.utils.clip_grad_norm_`` for dense and sparse gradients. Returns the norm.

    Sparse gradients are left coalesced, which spares ``RowAdam`` that work.

    Example:
        >>> table = torch.nn.Embedding(3, 1, sparse=True)
        >>> table(torch.tensor([1, 1])).sum().backward()
        >>> clip_grad_norm_(table.parameters(), max_norm=1.0)
        tensor(2.)
    """
    if not max_norm >= 0:
        raise ValueError(f"max_norm must be at least 0, got {max_norm}")
    grads = []
    for param in [params] if isinstance(params, Tensor) else params:
        if (grad := param.grad) is not None and grad.is_sparse:
            if (merged := _merged(param, grad)) is not grad:
                param.grad = merged
            grad = merged._values()
        if grad is not None and grad.numel():
            grads.append(grad)
    kernel = _kernels.choose(*grads, contiguous=True)
    return kernel.clip(grads, float(max_norm), float(norm_type), error_if_nonfinite)
