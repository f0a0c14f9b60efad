"""The kernels' results, with their gradients attached."""

from typing import Any

import torch
from torch import Tensor

from .._core.dtypes import sum_dtype
from .._core.operators import Fields, record
from .._core.scorer import unit
from .._torch.private import graph_is_retained, is_exporting, outside_selective_checkpointing
from . import compiled, operators, plain
from .choice import for_problem
from .plain.logits import real_hidden
from .records import Problem, Terms, problem_of


def most_saved(tensor: Tensor) -> int:
    """Exponentials that the backward pass may be handed. Beyond that it computes them again."""
    return 1 << 24 if tensor.is_cpu else 1 << 28


def terms(p: Problem, sparse: bool) -> tuple[Tensor, Tensor]:
    """``log_sum`` (N, 1) and ``target_logits`` (N, T), as in ``Terms``, differentiable."""
    (groups, n, m), learning = p.sizes(), torch.is_grad_enabled()
    fields = (p if learning else p._replace(thinning=None)).fields()
    hidden, weight, bias = fields.pop("hidden"), fields.pop("weight"), fields.pop("bias")
    hidden = unit(real_hidden(p)) if p.scorer.normalize else hidden
    trains_table = weight.requires_grad or (bias is not None and bias.requires_grad)
    fits = p.thinning is None and groups * (n + 32) * m <= most_saved(hidden)
    save = learning and trains_table and fits
    with outside_selective_checkpointing():
        result: tuple[Tensor, Tensor] = _Terms.apply(  # type: ignore[no-untyped-call]
            hidden, weight, bias, fields, learning and hidden.requires_grad, save, sparse
        )
    return result


def ranking_kernel(p: Problem) -> Any:
    """An exported program gets torch's own operators, so that it runs without this package."""
    return plain if is_exporting() else _kernel(p)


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
        others: Fields,
        gradients: bool,
        save: bool,
        sparse: bool,
    ) -> tuple[Tensor, Tensor]:
        fields = {**others, "hidden": hidden, "weight": weight, "bias": bias}
        p = problem_of(fields)
        found = _kernel(p).forward(p, gradients, save)
        fields.update(found._asdict())
        # With the candidates' weights saved the table is not read again, so it may change
        # meanwhile, as under a tied nn.Embedding(max_norm=...).
        has_weights = save or p.thinning is not None
        unread = ("weight", "bias") if has_weights and not p.scorer.normalize else ()
        names = [name for name in fields if torch.is_tensor(fields[name]) and name not in unread]
        ctx.save_for_backward(*[fields.pop(name) for name in names])
        ctx.names, ctx.unsaved, ctx.sparse = names, fields, sparse
        return found.log_sum, found.target_logits

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        _refuse_a_second_derivative()
        (grad_log_sum, grad_logits), needs = grads, ctx.needs_input_grad
        fields = {**ctx.unsaved, **dict(zip(ctx.names, ctx.saved_tensors, strict=True))}
        p, found = problem_of(fields), record(Terms, fields)
        grad_hidden = grad_weight = grad_bias = None
        if found.log_sum_gradient is not None and found.target_gradients is not None:
            grad_hidden = grad_log_sum * found.log_sum_gradient
            for t in range(grad_logits.shape[1]):
                grad_hidden.addcmul_(grad_logits[:, t, None], found.target_gradients[:, t])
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
        rows = grads[0].flatten(0, ids.dim() - 1).clone()  # a gradient scaler writes to its values
        return plain.scattered(rows, ids.flatten().clone(), *ctx.table), None, None


def fuses(p: Problem, weights: Tensor | None) -> bool:
    """Whether ``fused_loss`` can take the problem, and will not compute gradients in vain."""
    return (
        for_problem(p) is compiled
        and p.sample is not None
        and p.batch.target.shape[1] == 1
        and p.scorer.weight.requires_grad
        and torch.is_grad_enabled()
        and (weights is None or not weights.requires_grad)
    )


def fused_loss(
    p: Problem, target_joins: bool, weights: Tensor | None, mean: bool, sparse: bool
) -> Tensor:
    """The weighted sum or mean of the rows' losses. The gradients are made in the same pass."""
    # They are results, not activations, so checkpointing has no need to repeat this call.
    with outside_selective_checkpointing():
        found = compiled.fused(p, target_joins, None if weights is None else weights.float(), mean)
    leaves = p.batch.hidden, p.scorer.weight, p.scorer.bias
    loss: Tensor = _Fused.apply(*leaves, found, sparse)  # type: ignore[no-untyped-call]
    return loss


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None, found: Any, sparse: bool
    ) -> Tensor:
        loss, ctx.grad_hidden, ctx.rows = found
        ctx.table, ctx.sparse = weight, sparse
        return loss  # type: ignore[no-any-return]

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        _refuse_a_second_derivative()
        if ctx.rows is None:
            raise RuntimeError(
                "Trying to backward through the graph a second time: give retain_graph=True to the"
                " first backward pass"
            )
        table, ids, scale, needs = ctx.table, ctx.rows.ids, grads[0].item(), ctx.needs_input_grad
        hidden, weight, bias = ctx.grad_hidden, ctx.rows.weight, ctx.rows.bias
        if graph_is_retained():
            hidden, weight, bias = hidden * scale, weight * scale, bias * scale
        else:
            ctx.table = ctx.rows = ctx.grad_hidden = None
            if scale != 1:
                hidden, weight, bias = hidden.mul_(scale), weight.mul_(scale), bias.mul_(scale)
        return (
            hidden if needs[0] else None,
            compiled.as_gradient(table, ids, weight, ctx.sparse) if needs[1] else None,
            compiled.as_gradient(table, ids, bias, ctx.sparse) if needs[2] else None,
            None,
            None,
        )
