"""A loss kernel's results, with their gradients attached."""

from typing import Any

import torch
from torch import Tensor

from .._torch.private import is_batched, outside_checkpointing, outside_selective_checkpointing
from . import dispatch, operators
from .records import LossKernel, Needs, Problem, Reduction, Statistics, problem_of
from .tiled.entropy import entropy_gradients

_LEAVES = "hidden", "weight", "bias"
_OURS = "a loss of sampled_softmax, or of a layer under its patch,"


def terms(p: Problem, sparse: bool) -> tuple[Tensor, Tensor]:
    """What every loss is made of. For rows and targets that are padding, values mean nothing.

    The first is log Σ u_c / e_c over the candidates that are not hits, (N, 1), and the second the
    targets' corrected logits, (N, T).
    """
    needs = _needs(p, sparse)
    p = p if needs.input or needs.table else p._replace(thinning=None)
    is_compiling = torch.compiler.is_compiling()
    log_sum, target_logits = _run(
        operators.Terms(needs) if is_compiling else dispatch.terms(p, needs), p
    )
    return log_sum, target_logits


def statistics(p: Problem, sparse: bool) -> tuple[Tensor, Tensor, Statistics]:
    """The terms of every row over every class, and what else their pass finds. Of that, the entropy
    has a gradient."""
    needs = _needs(p, sparse)
    p = p if needs.input or needs.table else p._replace(thinning=None)
    log_sum, target_logits, *others = _run(dispatch.statistics(p, needs), p)
    found = Statistics._make(None if each is None else each.detach() for each in others)
    leaves = p.batch.hidden, p.scorer.weight, p.scorer.bias
    entropy = _Entropy.apply(*leaves, p, needs, log_sum.detach(), found)  # type: ignore[no-untyped-call]
    return log_sum, target_logits, found._replace(entropy=entropy)


def reduced_loss(p: Problem, reduction: Reduction, sparse: bool) -> Tensor | None:
    """The loss from a kernel that makes its gradients in the same pass, if there is one."""
    needs, weights = _needs(p, sparse), reduction.loss_weights
    if (
        torch.compiler.is_compiling()
        or not (needs.input or needs.table)
        or p.batch.target.shape[1] > 1
        or (weights is not None and weights.requires_grad)
        or (kernel := dispatch.reduced_loss(p, needs, reduction)) is None
    ):
        return None
    with outside_checkpointing():  # it saves results, not activations, so need not run again
        return _run(kernel, p)[0]


def _needs(p: Problem, sparse: bool) -> Needs:
    learning, bias = torch.is_grad_enabled(), p.scorer.bias
    table = p.scorer.weight.requires_grad or (bias is not None and bias.requires_grad)
    return Needs(learning and p.batch.hidden.requires_grad, learning and table, sparse)


def _run(kernel: LossKernel, p: Problem) -> tuple[Tensor, ...]:
    with outside_selective_checkpointing():
        leaves = p.batch.hidden, p.scorer.weight, p.scorer.bias
        return _Loss.apply(*leaves, kernel, p)  # type: ignore[no-untyped-call, no-any-return]


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Any, kernel: LossKernel, p: Problem
    ) -> tuple[Tensor, ...]:
        results, saved = kernel.forward(p)
        unread = () if kernel.reads_table else ("weight", "bias")
        names = [name for name in saved if isinstance(saved[name], Tensor) and name not in unread]
        ctx.save_for_backward(*[saved.pop(name) for name in names])
        ctx.kernel, ctx.names, ctx.others = kernel, names, saved
        return results

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        _check_backward(grads[0])
        saved = {**ctx.others, **dict(zip(ctx.names, ctx.saved_tensors, strict=True))}
        hidden, weight, bias = ctx.kernel.backward(saved, grads)
        needs = ctx.needs_input_grad
        return hidden, weight if needs[1] else None, bias if needs[2] else None, None, None


class _Entropy(torch.autograd.Function):
    """A node of its own, so that it costs nothing unless the loss depends on it."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, bias: Any, *others: Any) -> Tensor:
        p, ctx.needs, ctx.log_sum, ctx.found = others
        ctx.save_for_backward(hidden, weight, bias)
        ctx.set_materialize_grads(False)
        ctx.fields = p.fields() | dict.fromkeys(_LEAVES)
        return ctx.found.entropy.clone()  # type: ignore[no-any-return]

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        if grads[0] is None:
            return (None,) * 7
        _check_backward(grads[0])
        p = problem_of(ctx.fields | dict(zip(_LEAVES, ctx.saved_tensors, strict=True)))
        return *entropy_gradients(p, ctx.log_sum, ctx.found, grads[0], ctx.needs), *(None,) * 4


def _check_backward(grad: Tensor) -> None:
    if torch.is_grad_enabled():
        raise RuntimeError(f"{_OURS} has no second derivative (create_graph=True)")
    if not torch.compiler.is_compiling() and is_batched(grad):
        raise RuntimeError(
            f"{_OURS} takes one gradient at a time: give up is_grads_batched or vectorize=True"
        )
