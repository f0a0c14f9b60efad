"""The sampled classes that rows are scored against."""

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

    Example:
        >>> ids = torch.randint(1000, (50,))  # uniform, with replacement
        >>> sample = Candidates(ids, expected_counts=torch.full((50,), 50 / 1000))
    """

    ids: Tensor
    expected_counts: Tensor
    target_expected_counts: Tensor | None = None
    order: Tensor | None = None


def with_slots(candidates: Candidates, slots: int) -> Candidates:
    """Widened by unused slots, which repeat the last id so that the ids stay sorted."""
    spare = slots - candidates.ids.shape[1]
    if not spare:
        return candidates
    return candidates._replace(
        ids=torch.cat([candidates.ids, candidates.ids[:, -1:].expand(-1, spare)], 1),
        expected_counts=F.pad(candidates.expected_counts, (0, spare), value=math.inf),
    )
