"""The layer's weight, as one call found it."""

from typing import Any

import torch
from torch import Tensor, nn

from .._core.dtypes import sum_dtype
from .._kernels import dispatch
from .._torch.private import sparse_indices, sparse_values, version_of


class TooLateError(RuntimeError):
    """What ``nn.Linear`` would have given can no longer be had."""


class Weight:
    """It is too large to copy at each call, so it is checked before each use.

    There may be many uses, as of a loss in chunks. They hang on one chain in the graph, down which
    a single table-sized gradient passes, and each adds its rows to that.
    """

    def __init__(self, weight: Tensor, stays_sparse: bool) -> None:
        self.given: Tensor | None = weight
        self.version, self.stays_sparse, self.is_used = version_of(weight), stays_sparse, False
        # Fused optimizers, and those that write to .data, leave a parameter's version as it is.
        self.column = _first_column(weight).clone() if isinstance(weight, nn.Parameter) else None
        self.first, self.chain = _link(weight, weight, ends_dense=not stays_sparse)

    def for_use(self, is_main: bool) -> tuple[Tensor, bool]:
        """The weight, and whether this use should give it a sparse gradient. A main one has most of
        the call's rows, and the first such makes the dense gradient itself."""
        if self.stays_sparse or not torch.is_grad_enabled():
            return self.first, self.stays_sparse
        if is_main and not self.is_used:
            self.is_used = True
            return self.first, False
        weight, self.chain = _link(self.chain, self.first, ends_dense=False)
        return weight, weight.device.type in _SPARSE

    def keep(self, operation: str) -> None:
        """From now on, read a copy."""
        if self.given is not None:
            self.check(operation)
            self.first.data, self.given = self.first.detach().clone(), None

    def check(self, operation: str, *wanted: Tensor) -> list[int]:
        """The host waits for the first column, so it reads any ``wanted`` counts in that wait."""
        if self.given is None:
            return _read(list(wanted))
        start = (
            f"{operation} came too late for a patched layer's logits, which are computed when read:"
        )
        if self.given.numel() and not self.given.untyped_storage().nbytes():
            raise TooLateError(
                f"{start} its weight has since been freed. Under FSDP, give the group that holds"
                " the layer reshard_after_forward=False, even if that is the root"
            )
        changed = TooLateError(
            f"{start} the weight has since been changed in place, as by an optimizer's step. Read"
            " them before that. Or call logits.detach() before it, which keeps a copy of the weight"
        )
        if version_of(self.given) != self.version:
            raise changed
        if self.column is None:
            return _read(list(wanted))
        now, then = _first_column(self.given), self.column
        if (now.shape, now.dtype, now.device) != (then.shape, then.dtype, then.device):
            raise changed
        differences, *counts = _read([(_bits(now) != _bits(then)).sum(), *wanted])
        if differences:
            raise changed
        return counts


_SPARSE = "cpu", "cuda"  # the devices whose sparse tensors we rely on


def with_dense_gradient(tensor: Tensor) -> Tensor:
    return _link(tensor, tensor, ends_dense=True)[0]


def _link(chain: Tensor, values: Tensor, ends_dense: bool) -> tuple[Tensor, Tensor]:
    return _Link.apply(chain, [values], ends_dense)  # type: ignore[no-untyped-call, no-any-return]


class _Link(torch.autograd.Function):
    """Gives the values for one use, and the chain's next link, which has a shape and no memory."""

    @staticmethod
    def forward(ctx: Any, chain: Tensor, values: list[Tensor], ends_dense: bool) -> Any:
        ctx.set_materialize_grads(False)
        ctx.table, ctx.ends_dense = values[0].detach(), ends_dense
        wide = sum_dtype(chain.dtype)
        return values[0].detach(), chain.new_empty_strided(
            chain.shape, [0] * chain.dim(), dtype=wide
        )

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, None, None]:
        given = sorted((x for x in reversed(grads) if x is not None), key=lambda x: x.is_sparse)
        if not given:
            return None, None, None
        total, *others = given
        if total.is_sparse and (others or ctx.ends_dense):
            total = dispatch.spread(ctx.table, total)
        for other in others:
            if other.is_sparse:
                total.index_add_(0, sparse_indices(other)[0], sparse_values(other).to(total.dtype))
            else:
                total = total + other if torch.is_grad_enabled() else total.add_(other)
        return total, None, None


def _read(counts: list[Tensor]) -> list[int]:
    return torch.stack(counts).tolist() if counts else []


def _bits(values: Tensor) -> Tensor:
    """By which a NaN equals itself."""
    return values.view(
        {2: torch.int16, 4: torch.int32, 8: torch.int64}.get(values.itemsize, torch.int8)
    )


def _first_column(parameter: Tensor) -> Tensor:
    return parameter.detach()[:, 0]
