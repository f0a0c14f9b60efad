"""The proposal of a patched layer that was given none."""

import math
from typing import Self

import torch
from torch import Tensor

from .._core.dtypes import sum_dtype
from .._core.scorer import Scorer
from .._proposals import LearnedUnigram
from .._torch.private import outside_selective_checkpointing

_FIRST_ROWS = 256  # whose exact softmax starts the proposal
_MOST_LOGITS = 1 << 23  # at a time, unless one row has more
_PSEUDOCOUNT = 1e-3


class PredictedUnigram(LearnedUnigram):
    """Starts as if it had counted V targets, as the model expects them after some rows.

    Most expected counts are far below 1, and they still tell a rare word from another language's.
    So they are not rounded, and the pseudocount is too small to hide them.
    """

    @torch.no_grad()
    def start(self, hidden: Tensor, scorer: Scorer) -> Self:
        with outside_selective_checkpointing():
            rows = hidden[:: math.ceil(len(hidden) / _FIRST_ROWS)]
            wide = sum_dtype(scorer.weight.dtype)
            if scorer.bias is not None:
                scorer = scorer._replace(bias=scorer.bias.to(scorer.weight.dtype))
            expected = hidden.new_zeros(self.num_classes, dtype=wide)
            for part in rows.split(max(1, min(32, _MOST_LOGITS // self.num_classes))):
                expected += scorer.logits(part).softmax(1, dtype=wide).nan_to_num_(0).sum(0)
            self.counts = expected.cpu().double().mul(self.num_classes / len(rows))
        return self

    def weights(self) -> Tensor:
        return self.counts + _PSEUDOCOUNT
