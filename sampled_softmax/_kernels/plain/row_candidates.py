"""The row candidates' part of the terms and of the gradients, a tile of rows at a time."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core.sample import RowCandidates
from ..._core.scorer import Scorer
from .logits import product, score_by_row, tiles


def gather_rows(scorer: Scorer, ids: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
    """The classes' vectors as they are scored, and their biases."""
    vectors = scorer.unit(F.embedding(ids, scorer.weight).to(dtype))
    return vectors, None if scorer.bias is None else scorer.bias[ids]


def with_row_candidates(
    scorer: Scorer, hidden: Tensor, rows: RowCandidates, log_sum: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """``log_sum`` with them, their weights in it (N, r), and Σ weight × vector (N, d)."""
    parts, wide = [], log_sum.dtype
    for tile in tiles(hidden, len(hidden), rows.row_ids.shape[1] * hidden.shape[1]):
        vectors, bias = gather_rows(scorer, rows.row_ids[tile], wide)
        logits, derivatives = score_by_row(scorer, hidden[tile], vectors, bias)
        logits = logits - rows.row_expected_counts[tile].log().to(wide)
        total = torch.cat([log_sum[tile], logits], 1).logsumexp(1, keepdim=True)
        weights = (logits - total).exp() * (1 if derivatives is None else derivatives)
        parts.append((total, weights, product(wide, weights[:, None], vectors)[:, 0]))
    total, weights, vectors = (torch.cat(each) for each in zip(*parts, strict=True))
    return total, weights, vectors


def add_row_gradients(
    ids: Tensor,
    weight: Tensor,
    bias: Tensor,
    row_ids: Tensor,
    grads: Tensor,
    hidden: Tensor,
    size: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """To the gradients of the classes ``ids``, add those that the logits of ``row_ids`` (N, r) pass
    on. Repeats are merged, so there are at most ``size`` rows. Spare ones repeat an id, with 0."""
    ordered, order = torch.cat([ids, row_ids.flatten()]).sort()
    numbers = (ordered.diff(prepend=ordered[:1]) > 0).cumsum(0)
    distinct = ordered[:1].repeat(min(size, len(ordered))).scatter_(0, numbers, ordered)
    places = torch.empty_like(order).scatter_(0, order, numbers)
    first, of_rows = places[: len(ids)], places[len(ids) :].view(row_ids.shape)
    bias = bias.new_zeros(len(distinct)).index_add_(0, places, torch.cat([bias, grads.flatten()]))
    weight = weight.new_zeros(len(distinct), weight.shape[1]).index_add_(0, first, weight)
    for tile in tiles(hidden, len(hidden), row_ids.shape[1] * hidden.shape[1]):
        outer = grads[tile].unsqueeze(2) * hidden[tile].unsqueeze(1)
        weight.index_add_(0, of_rows[tile].flatten(), outer.flatten(0, 1))
    return distinct, weight, bias
