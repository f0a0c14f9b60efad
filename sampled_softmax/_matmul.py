"""Batched matrix products by the fastest route that torch has on this machine.

On AMD processors with AVX-512, ``torch.mm`` (MKL) reaches about half the float32 speed of oneDNN,
which torch also ships. The route depends on the machine and the shapes, never on a timing, so
seeded runs repeat. ``torch.backends.mkldnn.enabled = False`` turns it off.
"""

import functools
import platform
from pathlib import Path

import torch
from torch import Tensor

_SMALLEST = 1 << 23  # multiply-adds for which a separate oneDNN call pays
_STRIP = 64  # rows transposed at a time


@functools.cache
def _onednn_is_faster() -> bool:
    cpuinfo = Path("/proc/cpuinfo")
    processor = cpuinfo.read_text() if cpuinfo.exists() else platform.processor()
    return (
        "AuthenticAMD" in processor
        and torch.backends.cpu.get_cpu_capability() == "AVX512"
        and torch.backends.mkldnn.is_available()
        and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    )


def product(a: Tensor, b: Tensor, add: Tensor | None = None) -> Tensor:
    """``a @ b + add`` for a (G, n, k), b (G, k, m) and add (G, m)."""
    if not _use_onednn(a, b.shape[2]):
        return torch.bmm(a, b) if add is None else torch.baddbmm(add.unsqueeze(1), a, b)
    parts = [_linear(a[g], b[g].t(), None if add is None else add[g]) for g in range(a.shape[0])]
    return parts[0].unsqueeze(0) if len(parts) == 1 else torch.stack(parts)


def weighted_sums(u: Tensor, scale: Tensor, rows: Tensor, out: Tensor, totals: Tensor) -> None:
    """Write ``u.mT @ (scale * rows)`` to ``out`` and ``u.mT @ scale`` to ``totals``.

    u is (G, n, m), scale (G, n, 1), rows (G, n, d), out (G, m, d) and totals (G, m).
    """
    scaled = rows * scale
    if not _use_onednn(u, rows.shape[2]):
        if u.dtype == out.dtype and out.is_contiguous():
            torch.bmm(u.mT, scaled, out=out)
        else:
            out.copy_(torch.bmm(u.mT, scaled.to(u.dtype)))
        totals.copy_(torch.bmm(scale.mT.to(u.dtype), u).squeeze(1))
        return
    # oneDNN reads its second operand in either layout but not its first, so it gets the narrow
    # one, transposed here. The scale rides along as one more row.
    narrow = scaled.new_empty(rows.shape[2] + 1, rows.shape[1])
    for g in range(u.shape[0]):
        _transpose(scaled[g], narrow[:-1])
        narrow[-1] = scale[g, :, 0]
        both = _linear(narrow, u[g].t(), None)
        _transpose(both[:-1], out[g])
        totals[g] = both[-1]


def _use_onednn(a: Tensor, columns: int) -> bool:
    return (
        a.shape[1] * a.shape[2] * columns >= _SMALLEST
        and a.is_cpu
        and a.dtype == torch.float32
        and type(a) is Tensor
        and _onednn_is_faster()
        and bool(torch.backends.mkldnn.enabled)
    )


def _transpose(matrix: Tensor, out: Tensor) -> None:
    """``out.copy_(matrix.t())`` by channel shuffles, which torch vectorises."""
    rows, columns = matrix.shape
    if rows % _STRIP:
        out.copy_(matrix.t())
        return
    pixels = matrix.reshape(1, -1, 1, _STRIP * columns).permute(0, 3, 1, 2)  # one for each strip
    strips = torch.channel_shuffle(pixels, _STRIP).view(columns, _STRIP, -1)
    out.view(columns, -1, _STRIP).copy_(strips.mT)


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    if weight.stride() != (1, weight.shape[0]):
        weight = weight.contiguous()  # any other layout takes oneDNN's slow reference kernel
    bias = None if bias is None else bias.contiguous()
    result: Tensor = torch.ops.mkldnn._linear_pointwise.default(x, weight, bias, "none", [], "")
    return result
