"""What the passes over all classes have found for the rows of one call of a patched layer."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._loss.statistics import Pass, values_of


class RowStatistics(NamedTuple):
    """What one pass over all classes has found for each row."""

    target: Tensor  # the class that had been asked of the row before its pass, or −1
    log_probs: Tensor  # of that class
    logsumexp: Tensor
    entropy: Tensor
    argmax: Tensor
    top_logit: Tensor  # this and the next are a `Top`
    top_log_prob: Tensor
    is_computed: Tensor  # if not, the row's other values mean nothing

    def of_rows(self, rows: Tensor) -> "RowStatistics":
        return RowStatistics._make(each.index_select(0, rows) for each in self)

    def with_rows(self, rows: Tensor, new: "RowStatistics") -> "RowStatistics":
        pairs = zip(self, new, strict=True)
        return RowStatistics._make(old.index_copy(0, rows, values) for old, values in pairs)

    def blank(self, count: int) -> "RowStatistics":
        return RowStatistics._make(each.new_zeros(count) for each in self)


class ScoredRows:
    """A pass's values are worked out when they are first read. A loss alone reads none, and on a
    card their many small operators would take longer than its product."""

    def __init__(self, count: int, has_gradient: bool) -> None:
        self.count = count
        self.has_gradient = has_gradient
        self._unread: list[tuple[Tensor, Pass]] = []
        self._statistics: RowStatistics | None = None

    def add(self, rows: Tensor, found: Pass) -> None:
        self._unread.append((rows, found))

    def statistics(self) -> RowStatistics:
        """Of all the call's rows, once a pass has been added."""
        with torch.set_grad_enabled(self.has_gradient):
            for rows, found in self._unread:
                new = _statistics_of(found)
                if self._statistics is None:
                    self._statistics = new.blank(self.count)
                self._statistics = self._statistics.with_rows(rows, new)
        self._unread.clear()
        assert self._statistics is not None
        return self._statistics


def _statistics_of(found: Pass) -> RowStatistics:
    values, top = values_of(found)
    return RowStatistics(
        target=found.target.where(found.valid, -1).squeeze(1),
        log_probs=values.log_probs,
        logsumexp=values.logsumexp,
        entropy=values.entropy,
        argmax=values.argmax,
        top_logit=top.logit,
        top_log_prob=top.log_prob,
        is_computed=torch.ones_like(values.argmax, dtype=torch.bool),
    )
