"""Sparse gradients: coalescing, measuring and applying them."""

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
    ids = from_numpy(distinct.copy())
    if sparse:
        return sparse_rows(ids, values, table.shape[0], is_coalesced=True)
    return _as_dense(table, ids, values)


@serving(lambda _, grad: takes(grad))
def to_dense(table: Tensor, grad: Tensor) -> Tensor:
    grad = coalesce(table, grad)
    return _as_dense(table, sparse_indices(grad), sparse_values(grad))


def _as_dense(table: Tensor, ids: Tensor, values: Tensor) -> Tensor:
    classes = table.shape[0]
    kind = "table" if values.dim() > 1 else "bias"
    dense = from_numpy(recycled(table, kind, classes, *values.shape[1:]))
    call("to_dense", ids=ids, values=values, classes=classes, dense=dense)
    return dense


@serving(lambda _, grad: takes(grad))
def coalesce(table: Tensor, grad: Tensor) -> Tensor:
    ids = sparse_indices(grad)
    values = sparse_values(grad)
    classes = grad.shape[0]
    if call("is_coalesced", ids=ids, values=values, classes=classes):
        return set_coalesced(grad, True)  # type: ignore[no-any-return]  # autograd forgets it
    distinct = np.empty(ids.shape, np.int64)
    sums = recycled(table, "coalesced", *values.shape)
    count = call(
        "coalesce",
        ids=ids,
        values=values,
        classes=classes,
        distinct_ids=from_numpy(distinct),
        sums=from_numpy(sums),
    )
    ids = from_numpy(distinct[:, :count])
    values = from_numpy(sums[:count])
    return sparse_rows(ids, values, classes, is_coalesced=True)


@serving(lambda tensors: takes_as_they_lie(*tensors))
def norm(tensors: list[Tensor]) -> Tensor:
    arrays = np.array([(each.data_ptr(), each.numel()) for each in tensors], np.int64)
    total = fresh((), np.float32)
    call("norm", arrays=from_numpy(arrays.reshape(-1, 2)), norm=total)
    return total


@serving(lambda _, step: takes_as_they_lie(step.table, step.moments))
def update_rows(grad: Tensor, step: RowStep) -> None:
    ids = sparse_indices(grad)
    values = sparse_values(grad)
    call("update_rows", ids=ids, values=values, classes=grad.shape[0], **step._asdict())
    torch.autograd.graph.increment_version(step.table)
