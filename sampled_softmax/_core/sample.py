"""A step's candidates.

Shapes: N rows with T targets and r candidates each, and G groups of n rows that share m more.
"""

from typing import NamedTuple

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
    row_expected_counts: Tensor  # (N, r), in float64; inf for an unused one
    count_ratios: Tensor  # (N, m), in float32: a shared candidate's e in its group, over its e here


class Sample(NamedTuple):
    """As the loss takes it. The shared ids are (G, m) and sorted, a repeated one has all its weight
    1/e on its first slot, and counts are in float64."""

    shared: Candidates
    rows: RowCandidates | None = None
