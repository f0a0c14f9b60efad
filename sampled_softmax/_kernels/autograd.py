"""The kernels' results, with their gradients attached."""

from typing import Any

import torch
from torch import Tensor

from .._dtypes import sum_dtype
from .._scorer import unit
from . import compiled, operators, plain
from .choice import for_problem
from .plain.logits import real_hidden
from .problem import TENSORS, Filter, Problem, Terms


def most_kept(tensor: Tensor) -> int:
    """Exponentials that the backward pass may be handed. Beyond that it computes them again."""
    return 1 << 24 if tensor.is_cpu else 1 << 28


def terms(p: Problem, sparse: bool) -> tuple[Tensor, Tensor]:
    """``log_rest`` (N, 1) and the targets' ``logits`` (N, T), as in ``Terms``, differentiable."""
    if p.normalize:
        p = p._replace(hidden=unit(real_hidden(p)))
    (groups, n, m), learning = p.sample, torch.is_grad_enabled()
    trains_table = p.weight.requires_grad or (p.bias is not None and p.bias.requires_grad)
    keep = learning and trains_table and groups * (n + 32) * m <= most_kept(p.hidden)
    slopes = learning and p.hidden.requires_grad
    result: tuple[Tensor, Tensor] = _Terms.apply(  # type: ignore[no-untyped-call]
        p.hidden, p.weight, p.bias, p[3:], slopes, keep, sparse
    )
    return result


@torch.no_grad()
def top(p: Problem, filter: Filter, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """An exported program gets torch's own operators, so that it runs without this package."""
    best, ids, log_z = (plain if torch.compiler.is_exporting() else _kernel(p)).top(p, filter, k)
    return best, ids, log_z


@torch.no_grad()
def rank(p: Problem, filter: Filter) -> Tensor:
    ranks: Tensor = (plain if torch.compiler.is_exporting() else _kernel(p)).rank(p, filter)
    return ranks


def _kernel(p: Problem) -> Any:
    return operators if torch.compiler.is_compiling() else for_problem(p)


def _refuse_a_second_derivative() -> None:
    if torch.is_grad_enabled():
        raise RuntimeError("sampled_softmax has no second derivative (create_graph=True)")


class _Terms(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        rest: tuple[Any, ...],
        slopes: bool,
        keep: bool,
        sparse: bool,
    ) -> tuple[Tensor, Tensor]:
        p = Problem(hidden, weight, bias, *rest)
        found = _kernel(p).forward(p, slopes, keep)
        ctx.options, ctx.sparse = p[TENSORS:], sparse
        # With the exponentials kept the table is not read again, so it may change meanwhile, as
        # under a tied nn.Embedding(max_norm=...).
        ctx.table = (weight, bias) if keep and not p.normalize else None
        ctx.save_for_backward(
            hidden, *((None, None) if ctx.table else p[1:3]), *p[3:TENSORS], *found
        )
        return found.log_rest, found.logits

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        _refuse_a_second_derivative()
        (grad_rest, grad_logits), needs = grads, ctx.needs_input_grad
        hidden, weight, bias, *saved = ctx.saved_tensors
        p = Problem(hidden, *(ctx.table or (weight, bias)), *saved[: TENSORS - 3], *ctx.options)
        found = Terms(*saved[TENSORS - 3 :])
        grad_hidden = grad_weight = grad_bias = None
        if found.rest_slopes is not None and found.logit_slopes is not None:
            grad_hidden = grad_rest * found.rest_slopes
            for t in range(p.target.shape[1]):
                grad_hidden.addcmul_(grad_logits[:, t, None], found.logit_slopes[:, t])
        if needs[1] or needs[2]:
            grad_weight, grad_bias = _kernel(p).backward(p, found, *grads, ctx.sparse)
        tables = grad_weight if needs[1] else None, grad_bias if needs[2] else None
        return grad_hidden, *tables, None, None, None, None


def rows_of(table: Tensor, ids: Tensor, sparse: bool) -> Tensor:
    """``table[ids]`` in at least float32, in which the gradients of repeated ids also add up."""
    rows: Tensor = _Rows.apply(table, ids, sparse)  # type: ignore[no-untyped-call]
    return rows


class _Rows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, ids: Tensor, sparse: bool) -> Tensor:
        ctx.save_for_backward(ids)
        ctx.table = len(table), table.dtype, sparse
        return table[ids].to(sum_dtype(table.dtype))

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor, None, None]:
        (ids,) = ctx.saved_tensors
        rows = grads[0].flatten(0, ids.dim() - 1).clone()  # a sparse gradient is scaled in place
        return plain.scattered(rows, ids.flatten().clone(), *ctx.table), None, None


def fuses(p: Problem, weights: Tensor | None) -> bool:
    """Whether ``fused_loss`` can take the problem, and will not compute gradients in vain."""
    return (
        for_problem(p) is compiled
        and p.ids is not None
        and p.target.shape[1] == 1
        and p.weight.requires_grad
        and torch.is_grad_enabled()
        and (weights is None or not weights.requires_grad)
    )


def fused_loss(
    p: Problem, target_joins: bool, weights: Tensor | None, mean: bool, sparse: bool
) -> Tensor:
    """The weighted sum or mean of the rows' losses. The gradients are made in the same pass."""
    weights = None if weights is None else weights.float()
    loss: Tensor = _Fused.apply(  # type: ignore[no-untyped-call]
        p.hidden, p.weight, p.bias, p, (target_joins, weights, mean), sparse
    )
    return loss


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        p: Problem,
        formula: tuple[bool, Tensor | None, bool],
        sparse: bool,
    ) -> Tensor:
        # They are results, not activations, so checkpointing has no need to repeat this call.
        loss, ctx.hidden, ctx.rows = compiled.fused(p, *formula)
        ctx.table, ctx.sparse = weight, sparse
        return loss

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        _refuse_a_second_derivative()
        if ctx.rows is None:
            raise RuntimeError(
                "Trying to backward through the graph a second time: give retain_graph=True to the"
                " first backward pass"
            )
        table, (ids, weight, bias), hidden = ctx.table, ctx.rows, ctx.hidden
        scale, needs = grads[0].item(), ctx.needs_input_grad
        if torch._C._autograd._get_current_graph_task_keep_graph():
            hidden, weight, bias = hidden * scale, weight * scale, bias * scale
        else:
            ctx.table = ctx.rows = ctx.hidden = None
            if scale != 1:
                torch._foreach_mul_([hidden, weight, bias], scale)
        return (
            hidden if needs[0] else None,
            compiled.as_gradient(table, ids, weight, ctx.sparse) if needs[1] else None,
            compiled.as_gradient(table, ids, bias, ctx.sparse) if needs[2] else None,
            *[None] * 3,
        )
