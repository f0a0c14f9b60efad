"""The optimizer: which rule a parameter gets, and its state dict."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core.checks import check_flags
from .._core.dtypes import sum_dtype
from .._core.owners import LAYERS, sparse_parameters
from . import _dense, _rows

_FORMAT = 1


class RowAdam(torch.optim.Optimizer):
    """Adam for a whole model, whose cost on a sparse gradient depends only on the rows present.

    On dense gradients it is ``torch.optim.Adam``. On sparse ones it keeps no momentum, and decays
    a row's second moment for the steps that the row missed, which equals dense Adam with β1 = 0.
    A parameter keeps the rule of its first gradient that is not all zeros; a later one of the
    other kind is converted. Half-precision parameters have float32 moments, and are rounded
    stochastically.

    Args:
        params, lr, betas, eps, weight_decay, decoupled_weight_decay: as in ``torch.optim.Adam``.
            Weight decay acts on the rows present: an absent row does not shrink, then or later.
        rowwise: for sparse gradients, keep one second moment a row, the mean of its entries'.
        sparse_params: for ``torch.distributed.checkpoint`` only, which lays out the state before
            any gradient exists: the parameters that will get sparse ones, such as the weight of an
            ``nn.Embedding(sparse=True)``. Those of a ``SampledSoftmax`` need not be listed.

    Example:
        >>> table = torch.nn.Embedding.from_pretrained(torch.zeros(3, 1), False, sparse=True)
        >>> optimizer = RowAdam(table.parameters(), lr=0.1)
        >>> table(torch.tensor([1])).sum().backward()
        >>> optimizer.step()
        >>> table.weight.detach().flatten()
        tensor([ 0.0000, -0.1000,  0.0000])
    """

    _sparse_params: frozenset[Tensor] = frozenset()  # torch does not pickle it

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
        sparse_params: Iterable[Tensor] = (),
    ) -> None:
        sizes = {"lr": lr, "eps": eps, "weight_decay": weight_decay}
        for name, value in sizes.items():
            if not value >= 0:
                raise ValueError(f"{name} must be at least 0, got {value}")
        if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas must be two numbers in [0, 1), got {betas}")
        choices = {"decoupled_weight_decay": decoupled_weight_decay, "rowwise": rowwise}
        check_flags(**choices)
        super().__init__(params, {**sizes, **choices, "betas": betas, "format": _FORMAT})
        self._sparse_params = frozenset(sparse_params)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update every parameter that has a gradient. Returns the result of ``closure``, if any."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        groups = [(g, [p for p in g["params"] if p.grad is not None]) for g in self.param_groups]
        self._prepare(groups)
        for group, params in groups:
            dense = []
            for param in params:
                if "last_step" in self.state[param]:
                    _rows.update(param, self.state[param], group)
                else:
                    dense.append(param)
            if dense:
                _dense.update(dense, [self.state[param] for param in dense], group)
        return loss

    def _prepare(self, groups: list[tuple[dict[str, Any], list[Any]]]) -> None:
        """Give each parameter state of its rule, and check all of it before anything changes."""
        for group, params in groups:
            for param in params:
                state = self.state[param]
                sparse = param.grad.is_sparse
                if state and (sparse == ("last_step" in state) or state["exp_avg_sq"].any()):
                    _check(state, param)
                    continue
                if not (sparse or group["lr"] or param.grad.any()):
                    # torch.distributed.checkpoint takes such a step, on dense zeros, to learn the
                    # layout of the state that it is to load.
                    sparse = param in self._sparse_params or id(param) in sparse_parameters(LAYERS)
                state.clear()
                state.update((_rows if sparse else _dense).new_state(param, group["rowwise"]))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take what ``state_dict`` gave. Moments stay in float32 for half-precision parameters."""
        groups = state_dict["param_groups"]
        found = groups[0].get("format")
        if found != _FORMAT:
            raise ValueError(f"expected a RowAdam state dict of format {_FORMAT}, got {found}")
        keys = (key for group in groups for key in group["params"])
        params = (param for group in self.param_groups for param in group["params"])
        pairs = [(p, state_dict["state"].get(key)) for key, p in zip(keys, params, strict=False)]
        super().load_state_dict(state_dict)
        # torch casts all state to the parameter's dtype, which would round moments and counts.
        for param, saved in pairs:
            for name, value in (saved or {}).items():
                dtype = value.dtype if "step" in name else sum_dtype(param.dtype)
                device = "cpu" if name == "step" else param.device
                self.state[param][name] = value.to(device, dtype, copy=True)


def _check(state: dict[str, Tensor], param: Tensor) -> None:
    """The fused updates would write past the end."""
    shape = param.shape
    fitting: dict[str, list[tuple[int, ...]]] = {"exp_avg_sq": [shape], "exp_avg": [shape]}
    if "last_step" in state:
        rows = shape[0]
        width = shape[1:].numel()
        fitting = {"exp_avg_sq": [(rows, width), (rows, 1)], "last_step": [(rows,)]}
    for name, shapes in fitting.items():
        if state[name].shape not in shapes:
            raise ValueError(
                f"RowAdam's {name} has shape {tuple(state[name].shape)}, which does not fit its"
                f" parameter of shape {tuple(param.shape)}. If a layer grew, give its resize"
                " the optimizer too"
            )
