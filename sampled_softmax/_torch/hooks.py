"""The process-wide hooks. Each is registered at first use, and acts only on what is ours."""

import functools
from collections.abc import Callable
from typing import Any

from torch import nn
from torch.optim.optimizer import register_optimizer_step_pre_hook


@functools.cache
def hide_from_ddp(buffers_of: Callable[[nn.Module], list[str]]) -> None:
    """Keep DDP from broadcasting the buffers that the function names for each module.

    DDP reads what to leave alone from the model's root only, of which a layer knows nothing.
    """

    def on_new_child(parent: nn.Module, _: str, child: nn.Module | None) -> None:
        if isinstance(parent, nn.parallel.DistributedDataParallel) and child is not None:
            for path, module in child.named_modules(remove_duplicate=False):
                for name in buffers_of(module):
                    parent.parameters_to_ignore.add(f"{path}.{name}".lstrip("."))

    nn.modules.module.register_module_module_registration_hook(on_new_child)


@functools.cache
def before_child_is_set(hook: Callable[[nn.Module, str, nn.Module | None], None]) -> None:
    """A module does not know its parent, so only here can it learn that it is being replaced."""
    nn.modules.module.register_module_module_registration_hook(hook)


@functools.cache
def before_optimizer_steps(hook: Callable[..., Any]) -> None:
    """A parameter does not know its optimizer, so a sharded layer can meet that only here."""
    register_optimizer_step_pre_hook(hook)
