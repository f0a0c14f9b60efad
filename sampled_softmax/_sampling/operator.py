"""Drawing and learning change the proposal, so ``torch.compile`` gets them as one operator."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.batch import Batch
from .._core.candidates import Candidates, with_slots
from .._core.devices import finest_dtype
from .._core.scorer import Scorer
from .._proposals.base import BY_ID, Proposal
from .._torch.operators import define_operator
from .learning import draw_and_learn
from .sample import Sample
from .sampler import Scheme, count_allowed, most_slots

# `empty` has uninitialised results. It also keeps the compiler from merging calls that look alike.
_SCHEMA = (
    "Tensor[] empty, Tensor handle, Tensor[] batch, Tensor weight, Tensor? bias, float temperature,"
    " bool normalize, float? softcap, Tensor? excluded, int num_samples, str sampling,"
    " SymInt? groups"
)
# The first tag makes compiled checkpointing restore the generator before it repeats the draw.
_TAGS = torch.Tag.nondeterministic_seeded, torch.Tag.cudagraph_unsafe


def traced_draw(proposal: Proposal, batch: Batch, scorer: Scorer, scheme: Scheme) -> Sample:
    """``draw_and_learn``, for tensors that have no values yet."""
    empty = _empty_sample(proposal, batch, scorer, scheme)
    found = _DRAW(
        _tensors_of(empty),
        proposal._handle,
        [batch.hidden.detach(), batch.target, batch.valid],
        scorer.weight.detach(),
        None if scorer.bias is None else scorer.bias.detach(),
        scorer.temperature,
        scorer.normalize,
        scorer.softcap,
        scorer.excluded,
        scheme.num_samples,
        scheme.sampling,
        scheme.groups,
    )
    shared = 3 if empty.shared.order is None else 4
    rows = None if empty.rows is None else type(empty.rows)(*found[shared:])
    return Sample(Candidates(*found[:shared]), takes_all=empty.takes_all, rows=rows)


def _empty_sample(proposal: Proposal, batch: Batch, scorer: Scorer, scheme: Scheme) -> Sample:
    target = batch.target
    fine = finest_dtype(target)

    def candidates(groups: int, slots: int) -> Candidates:
        return Candidates(
            ids=target.new_empty(groups, slots),
            expected_counts=target.new_empty(groups, slots, dtype=fine),
            target_expected_counts=target.new_empty(target.shape, dtype=fine),
        )

    allowed = count_allowed(proposal, scorer.excluded)
    if scheme.takes_all(allowed):
        return Sample(candidates(1, allowed), takes_all=scorer.excluded is None)

    groups = scheme.count_groups(proposal, target.shape[0])
    row_samples = proposal._row_samples(scheme.num_samples)
    slots = most_slots(scheme.num_samples - row_samples, scheme.sampling)
    shared = candidates(groups, slots)
    if proposal.clusters > 1:
        padded_rows = (target.shape[0] + groups - 1) // groups * groups
        shared = shared._replace(order=target.new_empty(padded_rows))
    return Sample(shared, rows=proposal._empty_row_sample(batch, slots, row_samples))


def _tensors_of(sample: Sample) -> list[Tensor]:
    tensors = [each for each in sample.shared if each is not None]
    return tensors if sample.rows is None else tensors + list(sample.rows)


def _draw(empty: list[Tensor], handle: Tensor, batch: list[Tensor], *options: Any) -> list[Tensor]:
    scorer = Scorer._make(options[: len(Scorer._fields)])
    scheme = Scheme._make(options[len(Scorer._fields) :])
    sample = draw_and_learn(BY_ID[int(handle)], Batch._make(batch), scorer, scheme)

    # A Bernoulli sample's size varies, so it is widened by slots that are not in use.
    sample = sample._replace(shared=with_slots(sample.shared, empty[0].shape[1]))
    return [
        found
        if found.shape == like.shape
        else F.pad(found, (0, like.shape[1] - found.shape[1]), value=1)
        for found, like in zip(_tensors_of(sample), empty, strict=True)
    ]


def _fake_draw(empty: list[Tensor], *_: Any) -> list[Tensor]:
    return [torch.empty_like(each) for each in empty]


_DRAW = define_operator("draw", _SCHEMA, _draw, _fake_draw, *_TAGS)
