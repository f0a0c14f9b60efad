"""A problem's operands, and their logits for a slice of candidates at a time.

On an accelerator every operator is a launch, so tests/test_kernel_interface.py counts them.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._dtypes import sum_dtype, without_autocast
from ..._groups import in_groups, without_padding
from ..._scorer import unit
from ..problem import LOWEST, Problem


class Operands(NamedTuple):
    """A row's singles are its T targets and then its r own candidates."""

    hidden: Tensor  # (N, d)
    ids: Tensor  # of the rows that were gathered
    vectors: Tensor  # (G, m, d)
    offsets: Tensor | None  # (G, m), the bias − temperature · log e; under a cap, the bias alone
    corrections: Tensor | None  # (G, m), what is added to the logits themselves
    single_vectors: Tensor  # (N, T + r, d)
    single_offsets: Tensor | None  # (N, T + r)


def tile_size(tensor: Tensor) -> int:
    """Logits in a slice: few enough for a CPU's cache, or enough to keep an accelerator busy."""
    return 1 << 20 if tensor.is_cpu else 1 << 25


def slices(m: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, m)) for start in range(0, m, step)]


def real_hidden(p: Problem) -> Tensor:
    return p.hidden if p.every_row else without_padding(p.hidden, p.valid)


def gathered_ids(p: Problem) -> Tensor:
    singles = (p.target if p.own_ids is None else torch.cat([p.target, p.own_ids], 1)).flatten()
    return singles if p.ids is None else torch.cat([p.ids.flatten(), singles])


def corrects_after(p: Problem) -> bool:
    """Otherwise the corrections join the bias, which saves operators."""
    return p.softcap is not None or p.own_ids is not None


def gather(p: Problem) -> Operands:
    wide, (groups, _, m), d = sum_dtype(p.dtype), p.sample, p.weight.shape[1]
    ids, shape, corrections = gathered_ids(p), p.factors or p.target.shape, None
    rows, cut = F.embedding(ids, p.weight), 0 if p.ids is None else groups * m
    offsets = None if p.bias is None else p.bias.take(ids).to(wide)
    if p.ids is None:
        vectors, of_candidates = p.weight[None], None if p.bias is None else p.bias[None].to(wide)
        if p.excluded is not None:
            corrections = rows.new_zeros(1, m, dtype=wide).index_fill_(1, p.excluded, -math.inf)
    else:
        assert p.counts is not None
        offsets = rows.new_zeros(len(ids), dtype=wide) if offsets is None else offsets
        if corrects_after(p):
            corrections = -p.counts.log().to(wide)
        else:
            given = [each.flatten() for each in (p.counts, p.target_counts) if each is not None]
            logs = (torch.cat(given) if len(given) > 1 else given[0]).log()
            offsets[: len(logs)].sub_(logs, alpha=p.temperature)
        vectors, of_candidates = rows[:cut].view(groups, m, d), offsets[:cut].view(groups, m)
    of_singles = None if offsets is None else offsets[cut:].view(shape)
    singles = rows[cut:].view(*shape, d).to(wide)
    singles = unit(singles) if p.normalize else singles
    return Operands(real_hidden(p), ids, vectors, of_candidates, corrections, singles, of_singles)


def product(p: Problem, a: Tensor, b: Tensor, add: Tensor | None = None) -> Tensor:
    """a @ b in the matmuls' dtype. The sum with ``add``, and the result, are at least float32."""
    wide, a, b = sum_dtype(p.dtype), a.to(p.dtype), b.to(p.dtype)
    with without_autocast(a):
        if add is None:
            return torch.bmm(a, b).to(wide)
        return torch.baddbmm(add, a, b) if p.dtype == wide else torch.bmm(a, b).to(wide).add_(add)


def capped(p: Problem, products: Tensor) -> tuple[Tensor, Tensor | None]:
    """The logits from h·w + b, and the cap's derivative: their bend."""
    s = products if p.temperature == 1 else products / p.temperature
    if p.softcap is None:
        return s, None
    t = torch.tanh(s / p.softcap)
    return p.softcap * t, 1 - t * t


def score(
    p: Problem, o: Operands, hidden: Tensor, slots: slice
) -> tuple[Tensor, Tensor | None, Tensor]:
    """The corrected logits of grouped rows, (G, n, slots), with LOWEST for what is left out. Also
    their bends, and the vectors as they were scored."""
    vectors = unit(o.vectors[:, slots]) if p.normalize else o.vectors[:, slots]
    offsets = None if o.offsets is None else o.offsets[:, None, slots]
    logits, bends = capped(p, product(p, hidden, vectors.mT, offsets))
    if o.corrections is not None:
        logits += o.corrections[:, None, slots]
    if p.discounts is not None:
        logits += in_groups(p.discounts[:, slots].log(), len(hidden), p.order)
    if p.left_out is not None:
        if p.ids is None:
            ids = torch.arange(slots.start, slots.stop, device=logits.device)
        else:
            ids = p.ids[:, None, slots]
        for left_out in in_groups(p.left_out, len(hidden), p.order).split(1, 2):
            logits.masked_fill_(ids == left_out, LOWEST)
    return logits, bends, vectors
