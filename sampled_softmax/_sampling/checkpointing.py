"""Activation checkpointing repeats a call, which must draw what it drew the first time.

It restores the generator before it does. So the generator's state tells which call it is, and that
call's sampler gives the same draw, whatever the proposal has learned since. No draw is kept.
"""

import ctypes
import weakref

import torch
from torch import Tensor
from torch.utils.module_tracker import ModuleTracker

from .._core.batch import Batch
from .._core.checks import on_host
from .._proposals import Proposal
from .._torch.private import saved_tensors_hooks
from .sampler import Sampler, Scheme, sampler_for

_REMEMBERED = 64  # calls that a backward pass can reach back over
_AUTOGRAD = ModuleTracker()
_SAMPLERS: weakref.WeakKeyDictionary[Proposal, dict[object, Sampler]] = weakref.WeakKeyDictionary()


def is_a_repeat() -> bool:
    return bool(_AUTOGRAD.is_bw)


def sampler_for_step(
    proposal: Proposal, batch: Batch, scheme: Scheme, excluded: Tensor | None
) -> Sampler:
    """The proposal's as it is now, or as it was when a call that is repeated first ran."""
    if batch.hidden.is_cuda and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "a CUDA graph cannot capture a draw, since the host refreshes the proposal and frees"
            " its old tables: keep the layer out of the graph, or give it Candidates"
        )
    # One kind of checkpointing turns gradients off, and the other hooks the saved tensors.
    if torch.is_grad_enabled() and saved_tensors_hooks(True) is None and not is_a_repeat():
        return sampler_for(proposal, batch, scheme, excluded)
    samplers = _SAMPLERS.setdefault(proposal, {})
    key = _key(batch.target, scheme)
    if is_a_repeat():
        return samplers.get(key) or sampler_for(proposal, batch, scheme, excluded)
    samplers.pop(key, None)
    samplers[key] = sampler = sampler_for(proposal, batch, scheme, excluded)
    if len(samplers) > _REMEMBERED:
        del samplers[next(iter(samplers))]
    return sampler


def _key(target: Tensor, scheme: Scheme) -> object:
    """The targets tell apart calls that were seeded alike."""
    if target.is_cpu:
        state = torch.get_rng_state()
    else:  # it is kept on the host for every device
        state = torch.get_device_module(target.device).get_rng_state(target.device)
    return _hash(state), target.shape, on_host(target) and _hash(target.contiguous()), scheme


def _hash(tensor: Tensor) -> int:
    return hash(ctypes.string_at(tensor.data_ptr(), tensor.nbytes))
