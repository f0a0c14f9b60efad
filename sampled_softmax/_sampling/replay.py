"""Activation checkpointing repeats a call, and must get the candidates that it got the first time.

It restores the generator before it does, so the generator's state tells which call it is.
"""

import collections
import ctypes
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C._autograd import _top_saved_tensors_default_hooks
from torch.utils.module_tracker import ModuleTracker

from .._checks import on_host
from .._proposals import Proposal

_REMEMBERED = 64  # calls that a backward pass can reach back over
_AUTOGRAD = ModuleTracker()


class _Call(NamedTuple):
    key: object
    target: Tensor
    drawn: Any
    state_after: Tensor


_CALLS: weakref.WeakKeyDictionary[Proposal, collections.deque[_Call]] = weakref.WeakKeyDictionary()


def is_a_repeat() -> bool:
    return bool(_AUTOGRAD.is_bw)


def may_be_repeated() -> bool:
    """One kind of checkpointing turns gradients off, and the other hooks the saved tensors."""
    return not torch.is_grad_enabled() or _top_saved_tensors_default_hooks(True) is not None


def key_of(target: Tensor, *options: object) -> object:
    state = _generator_state(target.device)
    return hash(ctypes.string_at(state.data_ptr(), state.numel())), target.shape, options


def remember(proposal: Proposal, key: object, target: Tensor, drawn: object) -> None:
    state = _generator_state(target.device)
    calls = _CALLS.setdefault(proposal, collections.deque(maxlen=_REMEMBERED))
    calls.appendleft(_Call(key, target.clone(), drawn, state))


def recall(proposal: Proposal, key: object, target: Tensor) -> Any:
    """What the call drew, or None. The generator is left as that draw left it."""
    for call in _CALLS.get(proposal, ()):
        if call.key == key and (not on_host(target) or target.equal(call.target)):
            _restore_generator(target.device, call.state_after)
            return call.drawn
    return None


def _generator_state(device: torch.device) -> Tensor:
    """It is kept on the host for every device."""
    if device.type == "cpu":
        return torch.get_rng_state()
    state: Tensor = torch.get_device_module(device).get_rng_state(device)
    return state


def _restore_generator(device: torch.device, state: Tensor) -> None:
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        torch.get_device_module(device).set_rng_state(state, device)
