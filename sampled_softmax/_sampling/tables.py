"""What a sampling needs of q. It costs O(V) to make, so it is kept until q changes."""

import weakref
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .._checks import require
from .._kernels import Kernel, Table
from .._proposals import Proposal
from .._proposals.base import stamp


class _Made(NamedTuple):
    q: Tensor
    stamp: object
    excluded: Tensor | None
    tables: dict[object, Table]


_MADE: weakref.WeakKeyDictionary[Proposal, _Made] = weakref.WeakKeyDictionary()


def table_for(
    proposal: Proposal, m: int, sampling: str, excluded: Tensor | None
) -> tuple[Kernel, Table]:
    q, made = proposal.probs, _MADE.get(proposal)
    if made is None or made.stamp != stamp(q) or not _same(made.excluded, excluded):
        if not proposal._vouches_for(q):
            _check(q, type(proposal).__name__)
        made = _MADE[proposal] = _Made(q, stamp(q), excluded, {})
    kernel = _kernels.choose(q, dtype=torch.float64)
    if (table := made.tables.get((kernel, m, sampling))) is None:
        table = _tabulate(kernel, q.view(proposal.clusters, -1), m, sampling, excluded)
        made.tables[kernel, m, sampling] = table
    return kernel, table


def _same(ids: Tensor | None, others: Tensor | None) -> bool:
    return ids is others or (ids is not None and others is not None and ids.equal(others))


def _tabulate(kernel: Kernel, q: Tensor, m: int, sampling: str, excluded: Tensor | None) -> Table:
    if excluded is None:
        return kernel.tabulate(q, m, sampling)
    q = q.index_fill(1, excluded, 0)
    table = kernel.tabulate(q.div_(q.sum(1, True)), m, sampling)
    if sampling != "bernoulli":  # rounding must not leave a point beyond the last class allowed
        ids = torch.arange(q.shape[1], device=q.device)
        table.running_sum.masked_fill_(ids >= ids.index_fill(0, excluded, 0).amax(), torch.inf)
    # Padding may look one up, and a row's own draws leave alone what has a count of 1.
    table.expected.index_fill_(1, excluded, 1)
    return table


def _check(q: Tensor, name: str) -> None:
    """q is a buffer, so any tool may have cast it, or left it unfilled."""
    if q.dtype != torch.float64:
        raise TypeError(f"{name}.probs was rounded to {q.dtype}: keep buffers out of that cast")
    require(
        (q.amin() > 0) & ((q.sum(-1) - 1).abs() < 1e-4),
        f"{name}.probs is no distribution. If it was missing from a checkpoint, and the loader left"
        " it uninitialised, give the layer a new proposal",
    )
