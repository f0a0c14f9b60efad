"""The logits of a few classes for each row, in torch's operators and in bounded memory."""

from typing import Any

import torch
from torch import Tensor

from .._core.batch import batch_of_rows
from .._core.candidates import Candidates
from .._core.dtypes import without_autocast
from .._core.scorer import Scorer
from .._core.sparsity import rows_of
from .autograd import check_backward
from .plain import passes
from .records import Problem
from .tiled import table
from .tiled.passes import Entries
from .tiled.tiles import parts


def row_logits(
    scorer: Scorer, hidden: Tensor, ids: Tensor, sparse: bool, among: Candidates | None = None
) -> Tensor:
    """(N, j), of the classes ``ids`` (N, j), even if they are excluded.

    ``hidden`` is as it is scored, and in at least float32. If only the candidates ``among`` can get
    a gradient, a sparse one needs no more rows than they have.
    """
    with without_autocast(hidden):
        products = _RowProducts.apply(hidden, scorer.weight, ids, scorer.normalize, sparse, among)  # type: ignore[no-untyped-call]
    if scorer.bias is not None:
        products = products + rows_of(scorer.bias, ids, sparse)
    return scorer.capped(products)


class _RowProducts(torch.autograd.Function):
    """hidden[i] · weight[ids[i, j]]. The (N, j, d) vectors are gathered a few rows at a time."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        ids: Tensor,
        normalize: bool,
        sparse: bool,
        among: Candidates | None,
    ) -> Tensor:
        ctx.save_for_backward(hidden, weight, ids)
        ctx.normalize = normalize
        ctx.sparse = sparse
        ctx.among = among
        scorer = Scorer(weight, normalize=normalize)
        # Small results between the large temporaries would keep the heap from reusing those.
        products = hidden.new_empty(ids.shape)
        for rows in _parts(hidden, ids):
            products[rows] = (_vectors(scorer, ids[rows], hidden) @ hidden[rows, :, None])[..., 0]
        return products

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        (grad,) = grads
        check_backward(grad)
        hidden, weight, ids = ctx.saved_tensors
        scorer = Scorer(weight, normalize=ctx.normalize)
        grad_hidden = None
        grad_weight = None
        with without_autocast(hidden):
            if ctx.needs_input_grad[0]:
                grad_hidden = torch.empty_like(hidden)
                for rows in _parts(hidden, ids):
                    vectors = _vectors(scorer, ids[rows], hidden)
                    grad_hidden[rows] = (grad[rows, None] @ vectors)[:, 0]
            if ctx.needs_input_grad[1]:
                problem = Problem(batch_of_rows(hidden), scorer, hidden.dtype, candidates=ctx.among)
                part = table.Part(ids, Entries(grads=grad.contiguous(), hidden=hidden))
                grad_weight = table.of_kept(passes, problem, part, ctx.sparse).weight
        return grad_hidden, grad_weight, None, None, None, None


def _vectors(scorer: Scorer, ids: Tensor, like: Tensor) -> Tensor:
    return scorer.unit(torch.nn.functional.embedding(ids, scorer.weight).to(like.dtype))


def _parts(hidden: Tensor, ids: Tensor) -> list[slice]:
    if torch.compiler.is_compiling():  # which fuses the gather into the product
        return [slice(None)]
    return parts(hidden, len(hidden), ids.shape[1] * hidden.shape[1])
