"""The layer's weight, as one call found it."""

from typing import Any

import torch
from torch import Tensor, nn

from .._core.dtypes import sum_dtype
from .._kernels import dispatch
from .._torch.private import sparse_indices, sparse_values, version_of

_HAVE_SPARSE_TENSORS = "cpu", "cuda"
_INTEGERS_BY_SIZE = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_FREED = (
    "its weight has since been freed. Under FSDP, give the group that holds the layer"
    " reshard_after_forward=False, even if that is the root"
)
_CHANGED = (
    "the weight has since been changed in place, as by an optimizer's step. Read them before that."
    " Or call logits.detach() before it, which keeps a copy of the weight"
)


class TooLateError(RuntimeError):
    """What ``nn.Linear`` would have given can no longer be had."""


class Weight:
    """It is too large to copy at each call, so it is checked before each use.

    There may be many uses, as of a loss in chunks, and each must not make a gradient of the table's
    size. So they hang on one chain of nodes, which adds their sparse gradients into a dense one:

        weight ← link ← link ← link
                  ↑      ↑      ↑
               main use  use    use
    """

    def __init__(self, weight: Tensor, stays_sparse: bool, is_copy: bool) -> None:
        self.original = None if is_copy else weight  # the layer's, as long as `values` is no copy
        self.version = version_of(weight)
        # Fused optimizers, and those that write to .data, leave a parameter's version as it is.
        self.first_column = None
        if isinstance(weight, nn.Parameter):
            self.first_column = _first_column(weight).clone()
        self.stays_sparse = stays_sparse
        self.has_main_use = False
        self.values, self.chain = _link(weight, weight, ends_dense=not stays_sparse)
        self.first_link = self.chain  # it and `values` pass on all of the weight's gradient

    def add_use(self, is_main: bool) -> tuple[Tensor, bool]:
        """The weight, and whether this use should give it a sparse gradient. A main use has most of
        the call's rows, and the first such makes the dense gradient itself."""
        if self.stays_sparse or not torch.is_grad_enabled():
            return self.values, self.stays_sparse
        if is_main and not self.has_main_use:
            self.has_main_use = True
            return self.values, False
        weight, self.chain = _link(self.chain, self.values, ends_dense=False)
        return weight, weight.device.type in _HAVE_SPARSE_TENSORS

    def keep_copy(self, operation: str) -> None:
        """From now on, the layer's weight may change."""
        if self.original is not None:
            self.check(operation)
            self.values.data = self.values.detach().clone()
            self.original = None

    def check(self, operation: str, *counts: Tensor) -> list[int]:
        """Raise if it has changed. The host must wait for that, so it reads ``counts`` too."""
        original = self.original
        if original is None:
            return _on_host(counts)
        if original.numel() and not original.untyped_storage().nbytes():
            raise _too_late(operation, _FREED)
        if version_of(original) != self.version:
            raise _too_late(operation, _CHANGED)
        if self.first_column is None:
            return _on_host(counts)

        now = _first_column(original)
        before = self.first_column
        if (now.shape, now.dtype, now.device) != (before.shape, before.dtype, before.device):
            raise _too_late(operation, _CHANGED)
        differences = (_bits(now) != _bits(before)).sum()
        has_changed, *values = _on_host((differences, *counts))
        if has_changed:
            raise _too_late(operation, _CHANGED)
        return values


def with_dense_gradient(tensor: Tensor) -> Tensor:
    return _link(tensor, tensor, ends_dense=True)[0]


def _link(chain: Tensor, values: Tensor, ends_dense: bool) -> tuple[Tensor, Tensor]:
    # In a list, the values are hidden from autograd.
    return _Link.apply(chain, [values], ends_dense)  # type: ignore[no-untyped-call, no-any-return]


class _Link(torch.autograd.Function):
    """Gives the values for one use, and the chain's next link, which has a shape and no memory."""

    @staticmethod
    def forward(ctx: Any, chain: Tensor, values: list[Tensor], ends_dense: bool) -> Any:
        ctx.set_materialize_grads(False)
        ctx.table = values[0].detach()
        ctx.ends_dense = ends_dense
        strides = [0] * chain.dim()
        next_link = chain.new_empty_strided(chain.shape, strides, dtype=sum_dtype(chain.dtype))
        return values[0].detach(), next_link

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, None, None]:
        of_use, of_later_uses = grads
        parts = [each for each in (of_later_uses, of_use) if each is not None]
        if not parts:
            return None, None, None
        total, *others = sorted(parts, key=lambda each: each.is_sparse)  # a dense one first
        if total.is_sparse and (others or ctx.ends_dense):
            total = dispatch.to_dense(ctx.table, total)
        for other in others:
            if other.is_sparse:
                total.index_add_(0, sparse_indices(other)[0], sparse_values(other).to(total.dtype))
            elif torch.is_grad_enabled():  # for a second derivative
                total = total + other
            else:
                total.add_(other)
        return total, None, None


def _too_late(operation: str, cause: str) -> TooLateError:
    return TooLateError(
        f"{operation} came too late for a patched layer's logits, which are computed when read:"
        f" {cause}"
    )


def _on_host(counts: tuple[Tensor, ...]) -> list[int]:
    return torch.stack(counts).tolist() if counts else []


def _bits(values: Tensor) -> Tensor:
    """By which a NaN equals itself."""
    return values.view(_INTEGERS_BY_SIZE[values.itemsize])


def _first_column(parameter: Tensor) -> Tensor:
    return parameter.detach()[:, 0]
