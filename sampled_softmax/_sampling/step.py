"""A training step's draw: sample, then let the proposal learn.

That makes it stateful, so ``torch.compile`` gets it as an operator, which it does not trace.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from .._batch import Batch, as_scored
from .._handles import from_handle
from .._proposals import Lesson, Proposal
from .._scorer import Scorer
from . import replay
from .candidates import Sample
from .schemes import Scheme, check_proposal, check_sampling, count_groups, draw, shapes_of

Drawn = TypeVar("Drawn")


def draw_and_learn(proposal: Proposal, batch: Batch, scorer: Scorer, scheme: Scheme) -> Sample:
    m, sampling, groups = scheme
    check_proposal(proposal, scorer.weight.shape[0])
    check_sampling(proposal, m, sampling, groups)
    groups = count_groups(proposal, batch.target.shape[0], m, groups)
    if not (torch.compiler.is_compiling() or batch.hidden.is_meta):
        return _eager(proposal, batch, scorer, m, sampling, groups)

    (hidden, *targets), (weight, bias, *scoring) = batch, scorer
    groups, width, r, ordered = shapes_of(proposal, m, sampling, groups, scorer.excluded)
    ticket = torch.empty(0, device=weight.device)  # or the compiler merges calls that look alike
    tensors = hidden.detach(), *targets, weight.detach(), None if bias is None else bias.detach()
    ids, expected, of_targets, order, *own = torch.ops.sampled_softmax.draw(
        proposal._handle, ticket, *tensors, *scoring, m, sampling, groups, width, r
    )
    return Sample(ids, expected, of_targets, order if ordered else None, *(own if r else ()))


def shown_to(proposal: Proposal, batch: Batch, scorer: Scorer) -> Batch:
    """The rows as they are scored, if the proposal will look at them."""
    if not (scorer.normalize and proposal._reads_hidden):
        return batch
    with torch.no_grad():
        return as_scored(batch, scorer)


def draw_once(
    proposal: Proposal,
    batch: Batch,
    make: Callable[[], Drawn],
    options: Any,
    compiled: bool = False,
) -> tuple[Drawn, bool]:
    """What ``make`` draws, or drew if the call is a repeat; and whether the call is new."""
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
            return replay.recall(proposal, key, batch.target) or make(), False
        drawn = make()
    if remembered:
        replay.remember(proposal, key, batch.target, drawn)
    return drawn, True


def _eager(
    proposal: Proposal, batch: Batch, scorer: Scorer, *options: Any, compiled: bool = False
) -> Sample:
    m, sampling, groups = options
    batch = shown_to(proposal, batch, scorer)
    sample, new = draw_once(
        proposal,
        batch,
        lambda: draw(proposal, batch, m, sampling, groups, scorer.excluded),
        options,
        compiled,
    )
    if new:
        proposal._learn(batch, Lesson.of(scorer))
    return sample


def _opaque(
    handle: Tensor,
    ticket: Tensor,
    hidden: Tensor,
    target: Tensor,
    valid: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    temperature: float,
    normalize: bool,
    softcap: float | None,
    excluded: Tensor | None,
    m: int,
    sampling: str,
    groups: int,
    width: int,
    r: int,
) -> list[Tensor]:
    batch = Batch(hidden, target, valid)
    scorer = Scorer(weight, bias, temperature, normalize, softcap, excluded)
    ids, expected, of_targets, order, own_ids, own_counts, discounts = _eager(
        from_handle(handle), batch, scorer, m, sampling, groups, compiled=True
    )
    spare = width - ids.shape[1]  # compiled code needs one width for all Bernoulli samples
    found = (
        torch.cat([ids, ids[:, -1:].expand(-1, spare)], 1),
        F.pad(expected, (0, spare), value=math.inf),
        *(of_targets, order, own_ids, own_counts),
        None if discounts is None else F.pad(discounts, (0, spare), value=1),
    )
    blanks = _opaque_shapes(handle, ticket, hidden, target, groups, width, r)
    return [  # all are copies, since compiled code may write over them
        blank if each is None else blank.copy_(each)
        for blank, each in zip(blanks, found, strict=True)
    ]


def _opaque_shapes(
    handle: Tensor, ticket: Tensor, hidden: Tensor, target: Tensor, *rest: Any
) -> list[Tensor]:
    (groups, width, r), count = rest[-3:], target.shape[0]
    return [
        target.new_empty(groups, width),
        target.new_empty(groups, width, dtype=torch.float64),
        target.new_empty(target.shape, dtype=torch.float64),
        target.new_empty((count + groups - 1) // groups * groups),
        target.new_empty(count, r),
        target.new_empty(count, r, dtype=torch.float64),
        target.new_empty(count, width if r else 0, dtype=torch.float32),
    ]


# The first tag makes compiled checkpointing restore the generator before it repeats the draw.
_TAGS = torch.Tag.nondeterministic_seeded, torch.Tag.cudagraph_unsafe
_NAME, _SCHEMA = "sampled_softmax::draw", torch.library.infer_schema(_opaque, mutates_args=())
torch.library.define(_NAME, _SCHEMA, tags=_TAGS)
torch.library.impl(_NAME, "default", _opaque)
torch.library.register_fake(_NAME, _opaque_shapes)
