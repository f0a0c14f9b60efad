"""Ids to batches. Each sequence of a batch continues the same stretch of text as in the last."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..data.corpus import Ids
from ..errors import UserError

PADDING = -100


class TrainingBatches:
    """The batch of any step, with no generator: the step is the position in the data."""

    def __init__(self, ids: Ids, batch_size: int, length: int, rank: int = 0, ranks: int = 1):
        stretch = (len(ids) - 1) // batch_size
        self.ids = ids
        self.length = length
        self.steps_in_epoch = stretch // length
        if self.steps_in_epoch == 0:
            raise UserError(
                f"too little text for one batch: {len(ids):,} training tokens, and batch_size ×"
                f" sequence_length is {batch_size * length:,}; lower one of the two"
            )
        if batch_size % ranks:
            raise UserError(f"batch_size {batch_size} must be a multiple of the {ranks} processes")
        self.starts = np.arange(rank, batch_size, ranks)[:, None] * stretch + np.arange(length + 1)

    def __getitem__(self, step: int) -> tuple[Tensor, Tensor]:
        window = self.ids[self.starts + step % self.steps_in_epoch * self.length]
        tokens = torch.from_numpy(window.astype(np.int64))
        return tokens[:, :-1], tokens[:, 1:]


def evaluation_batches(ids: Ids, eos: int, length: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Batches in which every token is a target exactly once. The first follows an ``<eos>``."""
    stretch = max(length, -(-len(ids) // 64))
    starts = np.arange(0, len(ids), stretch)[:, None]
    for offset in range(0, stretch, length):
        where = starts + np.arange(offset, min(offset + length, stretch))
        inputs = np.where(where > 0, ids.take(where - 1, mode="clip"), eos)
        targets = np.where(where < len(ids), ids.take(where, mode="clip"), PADDING)
        yield torch.from_numpy(inputs).long(), torch.from_numpy(targets).long()
