"""Matrix products with results in at least float32."""

import torch
from torch import Tensor

from ..._core.dtypes import sum_dtype


def has_wide_products(tensor: Tensor) -> bool:
    """Whether torch can write a half-precision product to float32, or add it there."""
    is_nvidia = tensor.is_cuda and torch.version.hip is None
    return is_nvidia and torch.cuda.get_device_capability(tensor.device) >= (8, 0)


def product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, in batches."""
    wide = sum_dtype(a.dtype)
    if a.dtype != wide and has_wide_products(a):
        return torch.bmm(a, b, wide)
    return torch.bmm(a, b).to(wide)


def add_product(out: Tensor, a: Tensor, b: Tensor) -> None:
    """Of one pair of matrices."""
    if a.dtype == out.dtype:
        out.addmm_(a, b)
    elif has_wide_products(a):
        torch.addmm(out, a, b, out.dtype, out=out)
    else:
        out.add_(a @ b)
