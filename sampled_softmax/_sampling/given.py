"""Candidates that the caller has drawn."""

import torch

from .._core.batch import Batch
from .._core.candidates import Candidates
from .._core.checks import check_range, class_ids, require
from .._core.devices import finest_dtype
from .._core.groups import merge_repeats
from .._core.scorer import Scorer
from .sample import Sample


def as_sample(given: Candidates, batch: Batch, scorer: Scorer | None) -> Sample:
    """Check the caller's candidates, against the scorer's table if there is one, and sort them."""
    expected = given.expected_counts
    of_targets = given.target_expected_counts
    order = given.order
    ids = class_ids("candidates.ids", given.ids)
    fine = finest_dtype(batch.target)
    if ids.dim() not in (1, 2) or ids.numel() == 0 or expected.shape != ids.shape:
        raise ValueError(
            "candidates.ids and expected_counts must both have shape (m,) or (G, m) with m ≥ 1,"
            f" got {tuple(ids.shape)} and {tuple(expected.shape)}"
        )
    if scorer is not None:
        check_range("candidates.ids", ids, scorer.weight.shape[0])
        if scorer.excluded is not None:
            require(~scorer.excludes(ids), "candidates.ids holds an excluded class")
    require(expected > 0, "candidates.expected_counts must be positive")
    if of_targets is not None:
        if of_targets.numel() != batch.target.numel():
            raise ValueError(
                f"candidates.target_expected_counts must have {batch.target.numel()} values, one"
                f" a target, got shape {tuple(of_targets.shape)}"
            )
        of_targets = of_targets.detach().to(fine).reshape(batch.target.shape)
        of_targets = of_targets.where(batch.valid, 1.0)
        require(of_targets > 0, "candidates.target_expected_counts must be positive")
    ids, moved = torch.atleast_2d(ids).contiguous().sort(stable=True)
    expected = torch.atleast_2d(expected).detach().to(fine).gather(1, moved)
    if order is not None:
        order = class_ids("candidates.order", order)
        size = -(-len(batch.target) // len(ids)) * len(ids)
        message = f"candidates.order must be a permutation of the {size} padded rows"
        if order.shape != (size,):
            raise ValueError(f"{message}, got shape {tuple(order.shape)}")
        require(order.sort().values == torch.arange(size, device=order.device), message)
    return Sample(Candidates(ids, merge_repeats(ids, expected), of_targets, order))
