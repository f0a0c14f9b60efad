"""A training step's draw: sample, then let the proposal learn.

That makes it stateful, so ``torch.compile`` gets it as an operator, which it does not trace.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._batch import Batch, Classes
from .._handles import from_handle
from .._proposals import Proposal
from . import replay
from .candidates import Candidates
from .schemes import check_proposal, check_sampling, count_groups, draw, shapes_of


def draw_and_learn(
    proposal: Proposal, batch: Batch, classes: Classes, m: int, sampling: str, groups: int | None
) -> Candidates:
    check_proposal(proposal, classes.weight.shape[0])
    check_sampling(proposal, m, sampling, groups)
    groups = count_groups(proposal, batch.target.shape[0], m, groups)
    if not (torch.compiler.is_compiling() or batch.hidden.is_meta):
        return _eager(proposal, batch, classes, m, sampling, groups)

    (hidden, *targets), (weight, bias, temperature) = batch, classes
    groups, width, ordered = shapes_of(proposal, m, sampling, groups)
    ticket = torch.empty(0, device=weight.device)  # or the compiler merges calls that look alike
    tensors = hidden.detach(), *targets, weight.detach(), None if bias is None else bias.detach()
    ids, expected, of_targets, order = torch.ops.sampled_softmax.draw(
        proposal._handle, ticket, *tensors, temperature, m, sampling, groups, width
    )
    return Candidates(ids, expected, of_targets, order if ordered else None)


def _eager(
    proposal: Proposal, batch: Batch, classes: Classes, *options: Any, compiled: bool = False
) -> Candidates:
    if batch.hidden.is_cuda and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "a CUDA graph cannot capture a draw, since the host refreshes the proposal and frees"
            " its old tables: keep the layer out of the graph, or give it Candidates"
        )
    repeat = replay.is_a_repeat()
    remembered = compiled or repeat or replay.may_be_repeated()
    key = replay.key_of(batch.target, *options) if remembered else None
    with torch.no_grad():
        if repeat:
            return replay.recall(proposal, key, batch.target) or draw(proposal, batch, *options)
        candidates = draw(proposal, batch, *options)
        if remembered:
            replay.remember(proposal, key, batch.target, candidates)
        proposal._learn(batch, classes)
    return candidates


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
        from_handle(handle), batch, classes, m, sampling, groups, compiled=True
    )
    assert of_targets is not None
    spare = width - ids.shape[1]  # compiled code needs one width for all Bernoulli samples
    return (  # all are copies, since compiled code may write over them
        torch.cat([ids, ids[:, -1:].expand(-1, spare)], 1),
        F.pad(expected, (0, spare), value=math.inf),
        of_targets.clone(),
        ids.new_zeros(-(-len(target) // groups) * groups) if order is None else order.clone(),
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


# The first tag makes compiled checkpointing restore the generator before it repeats the draw.
_TAGS = torch.Tag.nondeterministic_seeded, torch.Tag.cudagraph_unsafe
_NAME, _SCHEMA = "sampled_softmax::draw", torch.library.infer_schema(_opaque, mutates_args=())
torch.library.define(_NAME, _SCHEMA, tags=_TAGS)
torch.library.impl(_NAME, "default", _opaque)
torch.library.register_fake(_NAME, _opaque_shapes)
