"""A trainer's loss on its first batch, for as long as ``compare`` has the trainer."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from .._core.devices import keeping_generators
from .._patch import trl
from ._outputs import restored

_RECORDS = "state", "_metrics", "_logs"  # that a step writes to


@contextlib.contextmanager
def loss_of_first_batch(trainer: Any) -> Iterator[Callable[[], Tensor]]:
    """A trainer that generates its completions does so once. Afterwards it is as it was."""
    with restored(trainer), restored(trainer.accelerator):
        for name in _RECORDS:
            if hasattr(trainer, name):
                setattr(trainer, name, copy.deepcopy(getattr(trainer, name)))
        trainer.accelerator._dataloaders = []
        trainer.current_gradient_accumulation_steps = 1
        if trl.is_trl(trainer):
            trl.install(trainer)
        with keeping_generators([trainer.accelerator.device]), trainer.accelerator.autocast():
            loader = trainer.get_train_dataloader()
            # Accelerate's own loader would note that an epoch has begun.
            batch = next(iter(getattr(loader, "base_dataloader", loader)))
            inputs = trainer._prepare_inputs(batch)

        def loss() -> Tensor:
            with trainer.accelerator.autocast():
                value: Tensor = trainer.compute_loss(trainer.model, dict(inputs))
            return value

        yield loss
