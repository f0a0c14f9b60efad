"""A step's candidates.

Shapes: N rows with T targets and r candidates each, and G groups of n rows that share m more.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class Candidates(NamedTuple):
    """A sample of classes, and how often each class involved was expected in it.

    Attributes:
        ids: (m,), or (G, m) for G groups of ceil(N / G) consecutive rows. Repeats are allowed.
        expected_counts: e_c for each of ``ids``. ``inf`` marks an unused slot.
        target_expected_counts: e_y, shaped as the targets. Only ``"logq"`` needs it.
        order: a permutation of the padded rows, applied before they are cut into groups.
    """

    ids: Tensor
    expected_counts: Tensor
    target_expected_counts: Tensor | None = None
    order: Tensor | None = None


class RowCandidates(NamedTuple):
    """Candidates that were drawn for one row alone. They raise every class's e for that row."""

    row_ids: Tensor  # (N, r)
    row_expected_counts: Tensor  # (N, r), inf for an unused one
    count_ratios: Tensor  # (N, m), in float32: a shared candidate's e in its group, over its e here


class Sample(NamedTuple):
    """As the loss takes it. The shared ids are (G, m) and sorted, a repeated one has all its weight
    1/e on its first slot, and counts are in float64 where the device has that."""

    shared: Candidates
    rows: RowCandidates | None = None
    every_class: bool = False  # the ids are 0 to V − 1. Counts are 1, or inf if excluded


def with_slots(sample: Sample, slots: int) -> Sample:
    """Widened by unused slots."""
    shared, rows = sample.shared, sample.rows
    if not (spare := slots - shared.ids.shape[1]):
        return sample
    shared = shared._replace(
        ids=torch.cat([shared.ids, shared.ids[:, -1:].expand(-1, spare)], 1),
        expected_counts=F.pad(shared.expected_counts, (0, spare), value=math.inf),
    )
    if rows is not None:
        rows = rows._replace(count_ratios=F.pad(rows.count_ratios, (0, spare), value=1))
    return Sample(shared, rows)
