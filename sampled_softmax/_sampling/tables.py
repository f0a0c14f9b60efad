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
    tables: dict[object, Table]


_MADE: weakref.WeakKeyDictionary[Proposal, _Made] = weakref.WeakKeyDictionary()


def table_for(proposal: Proposal, m: int, sampling: str) -> tuple[Kernel, Table]:
    q, made = proposal.probs, _MADE.get(proposal)
    if made is None or made.stamp != stamp(q):
        if not proposal._vouches_for(q):
            _check(q, type(proposal).__name__)
        made = _MADE[proposal] = _Made(q, stamp(q), {})
    kernel = _kernels.choose(q, dtype=torch.float64)
    if (table := made.tables.get((kernel, m, sampling))) is None:
        table = kernel.tabulate(q.view(proposal.clusters, -1), m, sampling)
        made.tables[kernel, m, sampling] = table
    return kernel, table


def _check(q: Tensor, name: str) -> None:
    """q is a buffer, so any tool may have cast it, or left it unfilled."""
    if q.dtype != torch.float64:
        raise TypeError(f"{name}.probs was rounded to {q.dtype}: keep buffers out of that cast")
    require(
        (q.amin() > 0) & ((q.sum(-1) - 1).abs() < 1e-4),
        f"{name}.probs is no distribution. If it was missing from a checkpoint, and the loader left"
        " it uninitialised, give the layer a new proposal",
    )
