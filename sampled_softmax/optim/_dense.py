"""The rule for dense gradients: torch's Adam, in at least float32."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from .._core.dtypes import rounded, sum_dtype

_MOMENTS = ("exp_avg", "exp_avg_sq")
Job = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]  # a parameter, its gradient, moments and step


def new_state(param: Tensor, rowwise: bool) -> dict[str, Tensor]:
    moments = {name: torch.zeros_like(param, dtype=sum_dtype(param.dtype)) for name in _MOMENTS}
    return {"step": torch.zeros((), dtype=torch.float32, device="cpu"), **moments}


@torch.no_grad()
def update(params: list[Any], states: list[dict[str, Tensor]], group: dict[str, Any]) -> None:
    jobs: dict[bool, list[Job]] = {}
    seed = None
    for param, state in zip(params, states, strict=True):
        wide = sum_dtype(param.dtype)
        grad = param.grad.to_dense()
        for name in _MOMENTS:
            state[name] = state[name].to(wide)
        job = param.to(wide), grad.to(wide), state["exp_avg"], state["exp_avg_sq"]
        # The count stays on the host if the host must read it, so that it never waits.
        is_fused = _fusable(job)
        on_device = is_fused and param.dtype == wide
        step = state["step"] = state["step"].to(param.device if on_device else "cpu")
        if param.dtype == wide:
            jobs.setdefault(is_fused, []).append((*job, step))
            continue
        taken = torch.full(
            (), float(step), dtype=step.dtype, device=param.device if is_fused else "cpu"
        )
        _adam([(*job, taken)], group, is_fused)  # one at a time, since each needs a wider copy
        step += 1
        seed = int(step) if seed is None else seed + (1 << 24)
        _local(param).copy_(rounded(_local(job[0]), param.dtype, seed))
    for fused, some in jobs.items():
        _adam(some, group, fused)
    torch.autograd.graph.increment_version(params)  # the fused step does not


def _adam(jobs: list[Job], group: dict[str, Any], fused: bool) -> None:
    params, grads, means, squares, steps = map(list, zip(*jobs, strict=True))
    adam(
        params,
        grads,
        means,
        squares,
        [],
        steps,
        fused=fused,
        has_complex=any(param.is_complex() for param in params),
        amsgrad=False,
        maximize=False,
        beta1=group["betas"][0],
        beta2=group["betas"][1],
        **{key: group[key] for key in ("lr", "eps", "weight_decay", "decoupled_weight_decay")},
    )


def _fusable(job: tuple[Tensor, ...]) -> bool:
    return all((t.is_cpu or t.is_cuda) and t.is_floating_point() and t.is_contiguous() for t in job)


def _local(tensor: Any) -> Any:
    """This rank's part of a ``DTensor``."""
    return tensor.to_local() if hasattr(tensor, "to_local") else tensor
