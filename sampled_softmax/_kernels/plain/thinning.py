"""Thinning: k evenly spaced points on each row's softmax over its candidates carry its gradient."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.dtypes import sum_dtype
from ..._core.groups import in_groups, out_of_groups, slices
from ..._core.sample import RowCandidates, Sample
from ..records import LOWEST, Problem, Thinning
from . import logits as scores
from .draw import BELOW_ONE, pick
from .logits import Operands, product, score, score_by_row, tiles
from .row_candidates import gather_rows

_STRETCH = 32  # a point finds one of these, and then its candidate: running sums are slow


def keep(p: Problem, thinning: Thinning, o: Operands, hidden: Tensor) -> tuple[Tensor, Tensor]:
    """``log_sum`` (N, 1), and the class at each point (N, k), or −1 if the row needs none."""
    assert p.sample is not None
    (groups, n, m), (count, d), k = p.sizes(), hidden.shape, thinning.gradient_samples
    numbers = in_groups(torch.arange(count, device=hidden.device), groups, p.order())
    points = (thinning.offsets + torch.arange(k, device=hidden.device)) * (BELOW_ONE / k)
    o = o._replace(vectors=p.scorer.unit(o.vectors.to(sum_dtype(p.dtype))).to(p.dtype))
    parts = []
    # A tile has whole rows, and enough of them to pay for reading the sample.
    for tile in slices(n, max(2 * scores.tile_size(hidden) // (groups * m), d // 4, 1)):
        rows = numbers[:, tile]
        logits, ids = _logits(p, p.sample, o, hidden[rows], rows)
        top = logits.amax(2, keepdim=True).clamp_(min=LOWEST)
        u = logits.sub_(top).exp_()
        if missing := -u.shape[2] % _STRETCH:
            u = F.pad(u, (0, missing))
        u = u.unflatten(2, (-1, _STRETCH))
        lengths = u.sum(3)
        stretch, within = pick(lengths.double(), points[rows])
        of_stretch = u.gather(2, stretch[..., None].expand(-1, -1, -1, _STRETCH))
        slots = stretch * _STRETCH + pick(of_stretch.double(), within[..., None])[0][..., 0]
        log_sum = lengths.sum(2, keepdim=True).log_().add_(top).clamp_(min=LOWEST)
        parts.append((log_sum, ids.gather(2, slots.clamp_(max=ids.shape[2] - 1))))
    log_sum, kept = (
        out_of_groups(torch.cat(each, 1), count, p.order()) for each in zip(*parts, strict=True)
    )
    is_empty = log_sum < LOWEST / 2
    return log_sum, kept.masked_fill(
        is_empty if p.every_row else is_empty | ~p.batch.valid.any(1, True), -1
    )


def _logits(
    p: Problem, sample: Sample, o: Operands, hidden: Tensor, rows: Tensor
) -> tuple[Tensor, Tensor]:
    """The corrected logits and the ids of all candidates of the rows (G, n), each (G, n, m + r)."""
    flat, own = rows.flatten(), None
    if sample.rows is not None:
        own = RowCandidates._make(each[flat] for each in sample.rows)
    part = p._replace(
        scorer=p.scorer._replace(normalize=False),  # `keep` has done that
        sample=Sample(sample.shared._replace(order=None), own),
        hits=None if p.hits is None else p.hits[flat],
    )
    logits = score(part, o, hidden, slice(None))[0]
    ids = sample.shared.ids[:, None].expand_as(logits)
    if own is None:
        return logits, ids
    vectors, bias = gather_rows(p.scorer, own.row_ids, logits.dtype)
    of_rows = score_by_row(p.scorer, hidden.flatten(0, 1), vectors, bias)[0]
    of_rows = of_rows - own.row_expected_counts.log().to(logits.dtype)
    return (
        torch.cat([logits, of_rows.unflatten(0, rows.shape)], 2),
        torch.cat([ids, own.row_ids.unflatten(0, rows.shape)], 2),
    )


def weigh(
    p: Problem, hidden: Tensor, log_sum: Tensor, kept: Tensor, gradients: bool
) -> tuple[Tensor, Tensor | None]:
    """The kept classes' weights (N, k), and with ``gradients`` Σ weight × vector (N, d)."""
    k, wide = kept.shape[1], log_sum.dtype
    weights = (kept >= 0).to(wide).div_(k).add_(0 * log_sum)  # an overflow must reach the gradients
    mean = torch.empty_like(hidden, dtype=wide) if gradients else None
    capped = p.scorer.softcap is not None
    for tile in tiles(hidden, len(hidden), k * hidden.shape[1]) if gradients or capped else ():
        ids = kept[tile].where(kept[tile] >= 0, p.batch.target[tile, :1])
        vectors, bias = gather_rows(p.scorer, ids, wide)
        derivatives = score_by_row(p.scorer, hidden[tile], vectors, bias)[1] if capped else None
        if derivatives is not None:
            weights[tile] *= derivatives
        if mean is not None:
            mean[tile] = product(wide, weights[tile, None], vectors)[:, 0]
    return weights, mean
