"""Drawing and learning change the proposal, so ``torch.compile`` gets them as one operator."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.devices import finest_dtype
from .._core.operators import Fields, Layouts, empty_like_layouts, operator, record, schema_of
from .._core.sample import Candidates, RowCandidates, Sample, with_slots
from .._core.scorer import Scorer
from .._proposals.base import BY_ID, Proposal
from .sampler import Scheme, count_allowed, most_slots

Draw = Callable[[Proposal, Batch, Scorer, Scheme], Sample]
_SCHEMA = (
    f"Tensor handle, Tensor unique, {schema_of(Batch, Scorer)}, int num_samples, str sampling,"
    " SymInt groups, SymInt slots, int row_samples, bool ordered"
)
# The first tag makes compiled checkpointing restore the generator before it repeats the draw.
_TAGS = torch.Tag.nondeterministic_seeded, torch.Tag.cudagraph_unsafe


def as_operator(draw: Draw) -> Draw:
    def run(f: Fields) -> list[Tensor]:
        proposal = BY_ID[int(f["handle"])]
        sample = draw(proposal, record(Batch, f), record(Scorer, f), record(Scheme, f))
        shared, rows, _ = with_slots(sample, f["slots"])  # all Bernoulli samples have one width
        found = shared._asdict() | ({} if rows is None else rows._asdict())
        return [found[name] for name in _layouts(f)]

    def shapes(f: Fields) -> list[Tensor]:
        return empty_like_layouts(f["target"], _layouts(f))

    call = operator("draw", _SCHEMA, run, shapes, *_TAGS)

    def traced(proposal: Proposal, batch: Batch, scorer: Scorer, scheme: Scheme) -> Sample:
        f = {**batch._asdict(), **scorer._asdict(), **scheme._asdict()}
        f.update(_sizes(proposal, scheme, batch.target.shape[0], scorer.excluded))
        f.update(
            {name: f[name].detach() for name in ("hidden", "weight", "bias") if f[name] is not None}
        )
        # Without a tensor of its own, the compiler would merge calls that look alike.
        f.update({"handle": proposal._handle, "unique": torch.empty(0, device=batch.target.device)})
        found = dict(zip(_layouts(f), call(f), strict=True))
        rows = record(RowCandidates, found) if f["row_samples"] else None
        every_class = scorer.excluded is None and scheme.takes_all(proposal.num_classes)
        return Sample(record(Candidates, found), rows, every_class)

    return traced


def _sizes(proposal: Proposal, scheme: Scheme, rows: int, excluded: Tensor | None) -> Fields:
    if scheme.takes_all(allowed := count_allowed(proposal, excluded)):
        return {"groups": 1, "slots": allowed, "row_samples": 0, "ordered": False}
    r = proposal._row_samples(scheme.num_samples)
    return {
        "groups": scheme.count_groups(proposal, rows),
        "slots": most_slots(scheme.num_samples - r, scheme.sampling),
        "row_samples": r,
        "ordered": proposal.clusters > 1,
    }


def _layouts(f: Fields) -> Layouts:
    """The shape and dtype of each field that the sample has."""
    rows, groups, slots, r = f["target"].shape[0], f["groups"], f["slots"], f["row_samples"]
    fine = finest_dtype(f["target"])
    layouts: Layouts = {
        "ids": ((groups, slots), torch.long),
        "expected_counts": ((groups, slots), fine),
        "target_expected_counts": (f["target"].shape, fine),
    }
    if f["ordered"]:
        layouts["order"] = ((rows + groups - 1) // groups * groups,), torch.long
    if r:
        layouts["row_ids"] = (rows, r), torch.long
        layouts["row_expected_counts"] = (rows, r), fine
        layouts["count_ratios"] = (rows, slots), torch.float32
    return layouts
