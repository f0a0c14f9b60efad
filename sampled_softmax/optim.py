"""An optimizer and a gradient clip that take dense and sparse gradients alike."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.optimizer import ParamsT

from ._batch import sum_dtype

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

    @torch.no_grad()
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
        "exp_avg_sq": param.new_zeros(shape, dtype=sum_dtype(param.dtype)),
        "last_step": param.new_zeros(len(param), dtype=torch.long),
    }


def _update_rows(param: Any, state: dict[str, Tensor], group: dict[str, Any]) -> None:
    sparse = param.grad.coalesce() if param.grad.is_sparse else param.grad.to_sparse(1)
    if sparse.sparse_dim() != 1:
        raise ValueError(
            f"a sparse gradient must be sparse in rows only, got {sparse.sparse_dim()}"
        )
    step = int(state["step"].add_(1))
    rows, moments = sparse.indices()[0], state["exp_avg_sq"]
    lr, beta2, decay = float(group["lr"]), group["betas"][1], group["weight_decay"]
    shape = (len(rows), param[0].numel())
    grad = sparse.values().reshape(shape).to(moments.dtype)
    values = param.index_select(0, rows).view(shape).to(moments.dtype)
    if decay and group["decoupled_weight_decay"]:
        values *= 1 - lr * decay
    elif decay:
        grad = grad.add(values, alpha=decay)

    elapsed = step - state["last_step"].index_select(0, rows)
    moment = moments.index_select(0, rows).mul_((beta2 ** elapsed.to(moments.dtype)).unsqueeze(1))
    if moments.shape[1] == 1:
        moment.add_(grad.square().mean(1, keepdim=True), alpha=1 - beta2)
    else:
        moment.addcmul_(grad, grad, value=1 - beta2)
    moments.index_copy_(0, rows, moment)
    state["last_step"].index_fill_(0, rows, step)

    correction = (1 - beta2**step) ** 0.5
    values.addcdiv_(grad, moment.sqrt_().add_(group["eps"] * correction), value=-lr * correction)
    param.index_copy_(0, rows, values.view(len(rows), *param.shape[1:]).to(param.dtype))


@torch.no_grad()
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
        if param.grad is not None and param.grad.is_sparse:
            param.grad = param.grad.coalesce()  # a repeated row adds up before it is squared
            grads.append(param.grad.values())
        elif param.grad is not None:
            grads.append(param.grad)
    grads = [grad for grad in grads if grad.numel()]
    norm = torch.nn.utils.get_total_norm(grads, norm_type, error_if_nonfinite)
    scale = (max_norm / (norm + 1e-6)).clamp(max=1.0)
    for grad in grads:
        grad.mul_(scale.to(grad.device))
    return norm
