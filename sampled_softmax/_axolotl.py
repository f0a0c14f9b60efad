"""Axolotl's plugin. Axolotl finds it by its entry point, and nothing else imports this module.

One line in the config turns it on::

    sampled_softmax: true
"""

from typing import Any

from axolotl.integrations.base import BasePlugin
from pydantic import BaseModel

from ._patch import patch

# The options that replace the model's loss by another
_FUSED_LOSSES = "cut_cross_entropy", "liger_fused_linear_cross_entropy", "chunked_cross_entropy"


class SampledSoftmaxArgs(BaseModel):  # type: ignore[misc, unused-ignore]
    sampled_softmax: bool = False


class SampledSoftmaxPlugin(BasePlugin):  # type: ignore[misc]
    """Axolotl loads every installed plugin, so this one does nothing unless it is asked to."""

    def get_input_args(self) -> str:
        return f"{__name__}.SampledSoftmaxArgs"

    def post_trainer_create(self, cfg: Any, trainer: Any) -> None:
        if not cfg.sampled_softmax:
            return
        for name in _FUSED_LOSSES:
            if cfg.get(name):
                raise ValueError(f"sampled_softmax and {name} both replace the loss: turn one off")
        patch(trainer)
