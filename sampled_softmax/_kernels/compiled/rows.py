"""Sparse gradients: merging, measuring and applying them."""

import numpy as np
import torch
from torch import Tensor, from_numpy

from ..._core.sparsity import sparse_rows
from ..._torch.private import set_coalesced, sparse_indices, sparse_values
from ..backend import serving
from ..records import RowStep
from .library import call, takes, takes_as_they_lie
from .memory import fresh, recycled


def as_gradient(table: Tensor, distinct: np.ndarray, values: Tensor, sparse: bool) -> Tensor:
    """The gradient of the table or of its bias, from the rows of distinct, sorted ids (1, U)."""
    size, ids = table.shape[0], from_numpy(distinct.copy())
    if sparse:
        return sparse_rows(ids, values, size, is_coalesced=True)
    return _as_dense(table, ids, values)


@serving(lambda _, grad: takes(grad))
def spread(table: Tensor, grad: Tensor) -> Tensor:
    grad = merged(table, grad)
    return _as_dense(table, sparse_indices(grad), sparse_values(grad))


def _as_dense(table: Tensor, ids: Tensor, values: Tensor) -> Tensor:
    size, kind = table.shape[0], "table" if values.dim() > 1 else "bias"
    dense = from_numpy(recycled(table, kind, size, *values.shape[1:]))
    call("spread", ids=ids, values=values, classes=size, dense=dense)
    return dense


@serving(lambda _, grad: takes(grad))
def merged(table: Tensor, grad: Tensor) -> Tensor:
    ids, values, size = sparse_indices(grad), sparse_values(grad), grad.shape[0]
    if call("is_merged", ids=ids, values=values, classes=size):
        return set_coalesced(grad, True)  # type: ignore[no-any-return]  # autograd forgets it
    distinct, sums = np.empty(ids.shape, np.int64), recycled(table, "merged", *values.shape)
    out = {"distinct_ids": from_numpy(distinct), "sums": from_numpy(sums)}
    count = call("merge", ids=ids, values=values, classes=size, **out)
    ids, values = from_numpy(distinct[:, :count]), from_numpy(sums[:count])
    return sparse_rows(ids, values, size, is_coalesced=True)


@serving(lambda tensors: takes_as_they_lie(*tensors))
def norm(tensors: list[Tensor]) -> Tensor:
    arrays = np.array([(each.data_ptr(), each.numel()) for each in tensors], np.int64)
    call("norm", arrays=from_numpy(arrays.reshape(-1, 2)), norm=(total := fresh((), np.float32)))
    return total


@serving(lambda _, s: takes_as_they_lie(s.table, s.moments))
def update_rows(grad: Tensor, s: RowStep) -> None:
    ids, values = sparse_indices(grad), sparse_values(grad)
    call("update_rows", ids=ids, values=values, classes=grad.shape[0], **s._asdict())
    torch.autograd.graph.increment_version(s.table)
