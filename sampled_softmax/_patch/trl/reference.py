"""The reference model's log-probabilities, if a trainer of TRL's has computed them beforehand.

TRL rounds half-precision logits and we do not. DPO and KTO subtract the reference's values from the
model's, so both must come from one function, or equal models would seem to differ.
"""

import sys
from typing import Any

import torch

_COLUMNS = "ref_chosen_logps", "ref_rejected_logps", "ref_logps", "ref_KL_logps"
_HALF = torch.bfloat16, torch.float16


def recompute_reference(trainer: Any) -> None:
    """By the function that the trainer now has."""
    if not getattr(trainer, "precompute_ref_logps", False):
        return
    if not (_is_rounded(trainer) and _has_reference(trainer)):
        return
    args = trainer.args
    train_batch = args.precompute_ref_batch_size or args.per_device_train_batch_size
    eval_batch = args.precompute_ref_batch_size or args.per_device_eval_batch_size
    trainer.train_dataset = _recomputed(trainer, trainer.train_dataset, "train", train_batch)
    if isinstance(trainer.eval_dataset, dict):
        trainer.eval_dataset = {
            name: _recomputed(trainer, dataset, name, eval_batch)
            for name, dataset in trainer.eval_dataset.items()
        }
    elif trainer.eval_dataset is not None:
        trainer.eval_dataset = _recomputed(trainer, trainer.eval_dataset, "eval", eval_batch)


def _is_rounded(trainer: Any) -> bool:
    return trainer.accelerator.mixed_precision != "no" or trainer.model.dtype in _HALF


def _has_reference(trainer: Any) -> bool:
    """Without a separate one, the model served as its own, and may have been trained since."""
    if trainer.is_fsdp_enabled:  # TRL frees the reference once it has used it
        return False
    hash_module = sys.modules["trl.trainer.utils"].hash_module
    return bool(hash_module(trainer.ref_model or trainer.model) == trainer._precompute_model_hash)


def _recomputed(trainer: Any, dataset: Any, name: str, batch_size: int) -> Any:
    without = dataset.remove_columns([each for each in _COLUMNS if each in dataset.column_names])
    return trainer._precompute_ref_logps(without, name, batch_size)
