"""A loss kernel's results, with their gradients attached."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._torch.private import is_batched, outside_checkpointing, outside_selective_checkpointing
from . import dispatch, operators, saving
from .plain import passes
from .records import Divergences, LogSums, LossKernel, Needs, Pair, Problem, Reduction, Statistics
from .tiled.entropy import entropy_gradients


def log_sums(problem: Problem, sparse: bool) -> LogSums:
    needs = _needs(problem, sparse)
    if not needs.any():
        problem = problem._replace(thinning=None)
    if torch.compiler.is_compiling():
        kernel: LossKernel = operators.LogSumOperator(needs)
    else:
        kernel = dispatch.log_sums(problem, needs)
    log_sum, target_logits = _run(kernel, problem)
    return LogSums(log_sum=log_sum, target_logits=target_logits)


def statistics(problem: Problem, sparse: bool) -> tuple[LogSums, Statistics]:
    """Of every row over every class. Of the statistics, only the entropy has a gradient."""
    needs = _needs(problem, sparse)
    if not needs.any():
        problem = problem._replace(thinning=None)
    log_sum, target_logits, *others = _run(dispatch.statistics(problem, needs), problem)
    found = Statistics._make(None if each is None else each.detach() for each in others)
    inputs = _EntropyInputs(problem=problem, log_sum=log_sum.detach(), found=found, needs=needs)
    entropy = _Entropy.apply(*_leaves(problem), inputs)  # type: ignore[no-untyped-call]
    return LogSums(log_sum=log_sum, target_logits=target_logits), found._replace(entropy=entropy)


def reduced_loss(problem: Problem, reduction: Reduction, sparse: bool) -> Tensor | None:
    """The loss from a kernel that makes its gradients in the same pass, if one can serve."""
    needs = _needs(problem, sparse)
    has_one_target = problem.batch.target.shape[1] == 1
    learns_weights = reduction.loss_weights is not None and reduction.loss_weights.requires_grad
    if torch.compiler.is_compiling() or not needs.any() or not has_one_target or learns_weights:
        return None
    kernel = dispatch.reduced_loss(problem, needs, reduction)
    if kernel is None:
        return None
    with outside_checkpointing():  # it saves results, not activations, so need not run again
        return _run(kernel, problem)[0]


def divergence(pair: Pair, sparse: bool) -> Divergences:
    needs = _needs(pair.student, sparse)
    if not needs.any():
        pair = pair._replace(student=pair.student._replace(thinning=None))
    values, student_entropy, teacher_entropy = _run(dispatch.divergence(pair, needs), pair)
    return Divergences(values, student_entropy.detach(), teacher_entropy.detach())


def check_backward(grad: Tensor) -> None:
    """Our backward passes are not made of operators that autograd could follow."""
    ours = "a loss of sampled_softmax, or of a layer under its patch,"
    if torch.is_grad_enabled():
        raise RuntimeError(f"{ours} has no second derivative (create_graph=True)")
    if not torch.compiler.is_compiling() and is_batched(grad):
        raise RuntimeError(
            f"{ours} takes one gradient at a time: give up is_grads_batched or vectorize=True"
        )


def _needs(problem: Problem, sparse: bool) -> Needs:
    hidden, weight, bias = _leaves(problem)
    learns = torch.is_grad_enabled()
    table_learns = weight.requires_grad or (bias is not None and bias.requires_grad)
    return Needs(
        hidden=learns and hidden.requires_grad, table=learns and table_learns, sparse=sparse
    )


def _leaves(problem: Problem) -> tuple[Tensor, Tensor, Tensor | None]:
    """Autograd sees only the tensors that are a function's own arguments."""
    return problem.batch.hidden, problem.scorer.weight, problem.scorer.bias


def _run(kernel: LossKernel, problem: Problem | Pair) -> tuple[Tensor, ...]:
    leaves = _leaves(problem.student if isinstance(problem, Pair) else problem)
    with outside_selective_checkpointing():
        return _Loss.apply(*leaves, kernel, problem)  # type: ignore[no-untyped-call, no-any-return]


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Any, kernel: LossKernel, problem: Any
    ) -> tuple[Tensor, ...]:
        results, saved = kernel.forward(problem)
        saving.save(ctx, saved, unchecked=() if kernel.reads_table else (weight, bias))
        ctx.kernel = kernel
        return results

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        check_backward(grads[0])
        found = ctx.kernel.backward(saving.load(ctx), grads)
        grad_weight = found.weight if ctx.needs_input_grad[1] else None
        grad_bias = found.bias if ctx.needs_input_grad[2] else None
        return found.hidden, grad_weight, grad_bias, None, None


class _EntropyInputs(NamedTuple):
    problem: Problem
    log_sum: Tensor
    found: Statistics
    needs: Needs


class _Entropy(torch.autograd.Function):
    """A node of its own, so that it costs nothing unless the loss depends on it."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Any, inputs: _EntropyInputs
    ) -> Tensor:
        saving.save(ctx, inputs)
        ctx.set_materialize_grads(False)
        return inputs.found.entropy.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        (grad,) = grads
        if grad is None:
            return None, None, None, None
        check_backward(grad)
        inputs: _EntropyInputs = saving.load(ctx)
        found = entropy_gradients(
            passes, inputs.problem, inputs.log_sum, inputs.found, grad, inputs.needs
        )
        grad_weight = found.weight if ctx.needs_input_grad[1] else None
        grad_bias = found.bias if ctx.needs_input_grad[2] else None
        return found.hidden, grad_weight, grad_bias, None
