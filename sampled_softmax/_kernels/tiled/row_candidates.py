"""The row candidates' part of the sum, a few rows at a time."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..records import Problem
from .scores import score_by_row
from .tiles import parts


class RowSums(NamedTuple):
    log_sum: Tensor  # (rows, 1), with the shared candidates
    shares: Tensor  # (rows, 1), the shared candidates' of that sum
    weights: Tensor  # (rows, r): a share of the sum, or of the points, × the cap's derivative
    means: Tensor  # (rows, d), Σ weight × vector


def with_row_candidates(p: Problem, hidden: Tensor, rows: slice, log_sum: Tensor) -> RowSums:
    """``log_sum`` is of the shared candidates, for these of the problem's rows."""
    candidates, found = p.row_candidates(), []
    assert candidates is not None
    hidden, ids, counts = (
        hidden[rows],
        candidates.row_ids[rows],
        candidates.row_expected_counts[rows],
    )
    wide, bias = log_sum.dtype, p.scorer.bias
    for part in parts(hidden, len(hidden), ids.shape[1] * hidden.shape[1]):
        vectors = p.scorer.unit(F.embedding(ids[part], p.scorer.weight).to(wide))
        offsets = None if bias is None else bias[ids[part]].to(wide) / p.scorer.temperature
        logits, derivatives = score_by_row(p.scorer, hidden[part].to(wide), vectors, offsets)
        logits = torch.cat([log_sum[part], logits - counts[part].log().to(wide)], 1)
        total, shares = logits.logsumexp(1, keepdim=True), logits.softmax(1)
        weights = shares[:, 1:]
        if p.thinning is not None:  # ⌈k·x − offset⌉ of a row's points lie below x
            k, offsets = p.thinning.gradient_samples, p.thinning.offsets[rows][part]
            ends = shares.cumsum(1, dtype=offsets.dtype)
            weights = ((k * (ends / ends[:, -1:]) - offsets).ceil().diff() / k).to(wide)
        weights = weights if derivatives is None else weights * derivatives
        found.append((total, shares[:, :1], weights, torch.bmm(weights[:, None], vectors)[:, 0]))
    return RowSums(*map(torch.cat, zip(*found, strict=True)))
