"""From the parameters to the tiles and back: gathering rows, and scattering their gradients."""

from typing import Any

import torch
from torch import Tensor

from . import _operators, _tiles
from ._batch import Classes, matmul_dtype, sum_dtype
from ._tiles import LOG2_E, Operands


def score(
    hidden: Tensor,
    classes: Classes,
    ids: Tensor | None,
    log_counts: Tensor | None,
    target: Tensor,
    hits: Tensor,
    sparse: bool,
) -> tuple[Tensor, Tensor]:
    """``log_rest`` (G, n, 1) and the targets' logits (G, n, T), both differentiable.

    ``ids`` and ``log_counts``, their log e, are (G, m); or None for every class.
    """
    weight, bias, temperature = classes
    learning = any(each is not None and each.requires_grad for each in (hidden, weight, bias))
    m = weight.shape[0] if ids is None else ids.shape[1]
    keep = torch.is_grad_enabled() and learning and _tiles.worth_keeping(hidden, m)
    options = (temperature, matmul_dtype(hidden, weight), keep, sparse)
    result: tuple[Tensor, Tensor] = _Score.apply(  # type: ignore[no-untyped-call]
        hidden, weight, bias, ids, log_counts, target, hits, *options
    )
    return result


class _Score(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *args: Any) -> tuple[Tensor, Tensor]:
        hidden, weight, bias, ids, log_counts, target, hits, temperature, dtype, keep, sparse = args
        wide = sum_dtype(dtype)
        if ids is None:
            vectors, offsets = weight.unsqueeze(0), None if bias is None else bias.to(wide)[None]
            ids = target.flatten()
        else:
            vectors, offsets = _rows(weight, ids).to(dtype), log_counts * -temperature
            if bias is not None:
                offsets += _rows(bias, ids)
            ids = torch.cat([ids.flatten(), target.flatten()])
        o = Operands(
            hidden, vectors, offsets, _rows(weight, target).to(wide), hits, temperature, dtype
        )

        logits = (o.target_vectors * hidden.unsqueeze(2)).sum(3)
        if bias is not None:
            logits += _rows(bias, target)
        log2_rest, kept = (_operators if torch.compiler.is_compiling() else _tiles).forward(o, keep)
        ctx.constants, ctx.sparse, ctx.table = o[5:], sparse, (weight.shape[0], weight.dtype)
        ctx.save_for_backward(*o[:5], ids, log2_rest, *kept)
        return log2_rest / LOG2_E, logits if temperature == 1 else logits / temperature

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("sampled_softmax has no second derivative (create_graph=True)")
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad
        o, (ids, log2_rest, *kept) = Operands(*saved[:5], *ctx.constants), saved[5:]
        grad_hidden, *rows = (_operators if torch.compiler.is_compiling() else _tiles).backward(
            o, log2_rest, kept, grads[0], grads[1], needs[0], needs[1] or needs[2]
        )
        size, dtype = ctx.table
        tables = [
            _scattered(each.to(dtype), ids, size, ctx.sparse) if needed else None
            for each, needed in zip(rows, needs[1:3], strict=True)
        ]
        return (grad_hidden if needs[0] else None, *tables, *[None] * 8)


def _rows(table: Tensor, ids: Tensor) -> Tensor:
    return table.take(ids) if table.dim() == 1 else torch.embedding(table, ids)


def _scattered(rows: Tensor, ids: Tensor, size: int, sparse: bool) -> Tensor:
    shape = (size, *rows.shape[1:])
    if rows.shape[0] > ids.shape[0]:  # exact: the rows start with the whole table's
        return rows[:size].index_add_(0, ids, rows[size:])
    if sparse:
        return torch.sparse_coo_tensor(ids.unsqueeze(0), rows, shape, check_invariants=False)
    return rows.new_zeros(shape).index_add_(0, ids, rows)
