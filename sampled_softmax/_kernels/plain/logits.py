"""A problem's operands, and their logits for a slice of the shared candidates at a time.

On an accelerator every operator is a launch, so a test counts them.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.batch import real_rows
from ..._core.dtypes import sum_dtype, without_autocast
from ..._core.groups import in_groups, slices
from ..._core.scorer import Scorer
from ..records import LOWEST, Problem


class Operands(NamedTuple):
    ids: Tensor  # of the rows that were gathered: the shared candidates, then the targets
    vectors: Tensor  # (G, m, d)
    offsets: Tensor | None  # (G, m), the bias − temperature · log e; under a cap, the bias alone
    corrections: Tensor | None  # (G, m), what is added to the logits themselves
    target_vectors: Tensor  # (N, T, d)
    target_offsets: Tensor | None  # (N, T)


def tile_size(tensor: Tensor) -> int:
    """Numbers in a tile: few enough for a CPU's cache, or enough to keep an accelerator busy."""
    return 1 << 20 if tensor.is_cpu else 1 << 25


def tiles(tensor: Tensor, size: int, each: int) -> list[slice]:
    """Slices of ``size`` things that take ``each`` numbers apiece."""
    return slices(size, max(1, tile_size(tensor) // max(1, each)))


def real_hidden(p: Problem) -> Tensor:
    return p.batch.hidden if p.every_row else real_rows(p.batch)


def gathered_ids(p: Problem) -> Tensor:
    targets = p.batch.target.flatten()
    return targets if p.sample is None else torch.cat([p.sample.shared.ids.flatten(), targets])


def gather(p: Problem) -> Operands:
    scorer, wide, (groups, _, m) = p.scorer, sum_dtype(p.dtype), p.sizes()
    weight, bias = scorer.weight, scorer.bias
    shape, d = p.batch.target.shape, weight.shape[1]
    ids, cut, corrections = gathered_ids(p), 0 if p.sample is None else groups * m, None
    rows, offsets = F.embedding(ids, weight), None if bias is None else bias.take(ids).to(wide)
    if p.sample is None:
        vectors, of_candidates = weight[None], None if bias is None else bias[None].to(wide)
        if scorer.excluded is not None:
            corrections = rows.new_zeros(1, m, dtype=wide).index_fill(1, scorer.excluded, -math.inf)
    else:
        counts, of_targets = p.sample.shared.expected_counts, p.sample.shared.target_expected_counts
        offsets = rows.new_zeros(len(ids), dtype=wide) if offsets is None else offsets
        if scorer.softcap is not None:
            corrections = -counts.log().to(wide)
        else:  # the corrections join the bias, which saves operators
            if of_targets is not None:
                counts = torch.cat([counts.flatten(), of_targets.flatten()])
            offsets[: counts.numel()].sub_(counts.flatten().log(), alpha=scorer.temperature)
        vectors, of_candidates = rows[:cut].view(groups, m, d), offsets[:cut].view(groups, m)
    target_vectors = scorer.unit(rows[cut:].view(*shape, d).to(wide))
    target_offsets = None if offsets is None else offsets[cut:].view(shape)
    return Operands(ids, vectors, of_candidates, corrections, target_vectors, target_offsets)


def product(dtype: torch.dtype, a: Tensor, b: Tensor, add: Tensor | None = None) -> Tensor:
    """a @ b in ``dtype``. The sum with ``add``, and the result, are at least float32."""
    wide, a, b = sum_dtype(dtype), a.to(dtype), b.to(dtype)
    with without_autocast(a):
        if add is None:
            return torch.bmm(a, b).to(wide)
        return torch.baddbmm(add, a, b) if dtype == wide else torch.bmm(a, b).to(wide).add_(add)


def capped(scorer: Scorer, products: Tensor) -> tuple[Tensor, Tensor | None]:
    """The logits from h·w + b, and the cap's derivative."""
    logits = scorer.capped(products)
    return logits, None if scorer.softcap is None else 1 - (logits / scorer.softcap).square()


def score_by_row(
    scorer: Scorer, hidden: Tensor, vectors: Tensor, offsets: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """``capped`` for k vectors of each row's, (N, k, d), in their precision."""
    offsets = None if offsets is None else offsets.unsqueeze(2).to(vectors.dtype)
    return capped(scorer, product(vectors.dtype, vectors, hidden.unsqueeze(2), offsets).squeeze(2))


def score(
    p: Problem, o: Operands, hidden: Tensor, slots: slice
) -> tuple[Tensor, Tensor | None, Tensor]:
    """The corrected logits of grouped rows, (G, n, slots), with LOWEST for hits. Also the cap's
    derivatives, and the vectors as they were scored."""
    vectors = o.vectors[:, slots]
    vectors = p.scorer.unit(vectors.to(p.dtype) if p.dtype.itemsize > 2 else vectors)
    offsets = None if o.offsets is None else o.offsets[:, None, slots]
    logits, derivatives = capped(p.scorer, product(p.dtype, hidden, vectors.mT, offsets))
    if o.corrections is not None:
        logits += o.corrections[:, None, slots]
    if (rows := p.row_candidates()) is not None:
        logits += in_groups(rows.count_ratios[:, slots].log(), len(hidden), p.order())
    if p.hits is not None:
        if p.sample is None:
            ids = torch.arange(slots.start, slots.stop, device=logits.device)
        else:
            ids = p.sample.shared.ids[:, None, slots]
        for hits in in_groups(p.hits, len(hidden), p.order()).split(1, 2):
            logits.masked_fill_(ids == hits, LOWEST)
    return logits, derivatives, vectors
