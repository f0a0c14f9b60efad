"""A step whose class vectors come from a tower, and only for the ids that it needs."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.checks import check_tensor
from .._core.sample import Sample
from .._core.scorer import Scorer
from .._torch.private import outside_selective_checkpointing
from .sampler import Sampler


class Tower(NamedTuple):
    function: Callable[[Tensor], Tensor]
    num_classes: int
    draw: Callable[[Sampler, Batch], Sample]

    def vectors(self, ids: Tensor, scorer: Scorer) -> Tensor:
        """Excluded ids get zeros: the tower may have nothing for them."""
        asked = ids if scorer.excluded is None else ids[~scorer.excludes(ids)]
        check_tensor("the tower's result", vectors := self.function(asked))
        if vectors.shape != (shape := (len(asked), scorer.weight.shape[1])):
            raise ValueError(
                f"for {len(asked)} ids the tower must give shape {shape}, got {(*vectors.shape,)}"
            )
        if len(asked) == len(ids):
            return vectors
        places = torch.searchsorted(ids, asked)
        return vectors.new_zeros(len(ids), shape[1]).index_copy(0, places, vectors)


def ids_needed(batch: Batch, sample: Sample, due: range) -> Tensor:
    """Distinct and sorted: the candidates', the targets', and those that the proposal will read."""
    with outside_selective_checkpointing():
        needed = [sample.shared.ids.flatten(), batch.target[batch.valid]]
        needed.append(torch.arange(due.start, due.stop, due.step, device=batch.target.device))
        if sample.rows is not None:
            needed.append(sample.rows.row_ids[sample.rows.row_expected_counts.isfinite()])
        ids: Tensor = torch.cat(needed).unique()
        return ids


def as_table(
    ids: Tensor, batch: Batch, scorer: Scorer, sample: Sample
) -> tuple[Batch, Scorer, Sample]:
    """The scorer has the vectors of ``ids``, so each id becomes its place among them."""

    def places(of: Tensor) -> Tensor:  # what is not there is padding, or unused
        return torch.searchsorted(ids, of.contiguous()).clamp(max=len(ids) - 1)

    shared, rows = sample.shared._replace(ids=places(sample.shared.ids)), sample.rows
    sample = Sample(shared, None if rows is None else rows._replace(row_ids=places(rows.row_ids)))
    return batch._replace(target=places(batch.target)), scorer._replace(excluded=None), sample
