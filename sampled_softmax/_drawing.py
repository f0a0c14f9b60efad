"""A training step's draw: sample, then let the proposal learn.

That makes a draw stateful, which two of torch's tools must not notice. Activation checkpointing
repeats the call and needs the same candidates; ``torch.compile`` must not trace the state.
"""

import copy
import ctypes
import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.module_tracker import ModuleTracker

from . import _sampling
from ._batch import Batch, Classes
from ._candidates import Candidates
from ._proposals import Proposal, from_handle

_REMEMBERED = 64  # calls that a checkpointed backward pass can reach back over
_AUTOGRAD = ModuleTracker()


def draw_and_learn(
    proposal: Proposal, batch: Batch, classes: Classes, m: int, sampling: str, groups: int | None
) -> Candidates:
    _sampling.check_proposal(proposal, classes.weight.shape[0])
    _sampling.check_sampling(proposal, m, sampling, groups)
    groups = _sampling.count_groups(proposal, batch.target.shape[0], m, groups)
    if not torch.compiler.is_compiling():
        with torch.no_grad():
            return _eager(proposal, batch, classes, m, sampling, groups)
    batch = Batch(batch.hidden.detach(), batch.target, batch.valid)
    weight, bias, temperature = classes
    bias = None if bias is None else bias.detach()
    ordered = proposal.clusters > 1
    width = _sampling.most_slots(m, sampling)
    if _sampling.takes_every_class(proposal, m, sampling):
        ordered, groups, width = False, 1, proposal.num_classes
    ticket = torch.empty(0, device=weight.device)  # or the compiler merges calls that look alike
    drawn = torch.ops.sampled_softmax.draw(
        proposal._handle,
        ticket,
        *batch,
        weight.detach(),
        bias,
        temperature,
        m,
        sampling,
        groups,
        width,
    )
    return Candidates(drawn[0], drawn[1], drawn[2], drawn[3] if ordered else None)


def _eager(
    proposal: Proposal, batch: Batch, classes: Classes, m: int, sampling: str, groups: int
) -> Candidates:
    if batch.hidden.is_meta:  # only shapes are wanted: the real tables must not follow
        proposal = copy.deepcopy(proposal)
    # Checkpointing restores the generator, so its state tells which call is being repeated.
    # _recent holds the proposal as it was then, if it has been refreshed since.
    key = _generator_state(batch.hidden.device)
    if _AUTOGRAD.is_bw:
        return _sampling.draw(proposal._recent.get(key) or proposal, batch, m, sampling, groups)
    proposal._recent.pop(key, None)
    proposal._recent[key] = None
    if len(proposal._recent) > _REMEMBERED:
        del proposal._recent[next(iter(proposal._recent))]
    candidates = _sampling.draw(proposal, batch, m, sampling, groups)
    proposal._learn(batch, classes)
    return candidates


def _generator_state(device: torch.device) -> int:
    """A hash of the global generator's state, which is kept on the host for every device."""
    if device.type in ("cpu", "meta") or not torch.get_device_module(device).is_available():
        state = torch.get_rng_state()
    else:
        state = torch.get_device_module(device).get_rng_state(device)
    return hash(ctypes.string_at(state.data_ptr(), state.numel()))


def _opaque(
    handle: Tensor,
    ticket: Tensor,
    hidden: Tensor,
    target: Tensor,
    valid: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    temperature: float,
    m: int,
    sampling: str,
    groups: int,
    width: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    batch, classes = Batch(hidden, target, valid), Classes(weight, bias, temperature)
    ids, expected, of_targets, order = _eager(
        from_handle(handle), batch, classes, m, sampling, groups
    )
    assert of_targets is not None
    spare = width - ids.shape[1]  # compiled code needs one width for all Bernoulli samples
    return (
        torch.cat([ids, ids[:, -1:].expand(-1, spare)], 1),
        F.pad(expected, (0, spare), value=math.inf),
        of_targets.clone(),
        ids.new_zeros(-(-len(target) // groups) * groups) if order is None else order,
    )


def _opaque_shapes(
    handle: Tensor, ticket: Tensor, hidden: Tensor, target: Tensor, *rest: Any
) -> tuple[Tensor, ...]:
    groups, width = rest[-2:]
    return (
        target.new_empty(groups, width),
        target.new_empty(groups, width, dtype=torch.float64),
        target.new_empty(target.shape, dtype=torch.float64),
        target.new_empty((target.shape[0] + groups - 1) // groups * groups),
    )


# The tag makes compiled checkpointing restore the generator before it repeats the draw.
_NAME, _SCHEMA = "sampled_softmax::draw", torch.library.infer_schema(_opaque, mutates_args=())
torch.library.define(_NAME, _SCHEMA, tags=(torch.Tag.nondeterministic_seeded,))
torch.library.impl(_NAME, "default", _opaque)
torch.library.register_fake(_NAME, _opaque_shapes)
