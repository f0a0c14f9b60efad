"""What a proposal is shown. It needs float64, so it stays on the host if the device has none."""

import torch
from torch import Tensor

from .._core.batch import Batch, as_seen
from .._core.candidates import Candidates
from .._core.devices import has_float64
from .._core.scorer import Scorer
from .._proposals.base import Proposal
from .sample import Sample


def batch_for(proposal: Proposal, batch: Batch, scorer: Scorer) -> Batch:
    batch = as_seen(batch, scorer) if proposal._reads_hidden else batch
    if has_float64(batch.hidden):
        return batch
    unread = torch.zeros((), device="cpu").expand(batch.hidden.shape)
    hidden = batch.hidden.cpu() if proposal._reads_hidden else unread
    return Batch(hidden, batch.target.cpu(), batch.valid.cpu())


def scorer_for(proposal: Proposal, scorer: Scorer) -> Scorer:
    if not proposal._reads_hidden or has_float64(scorer.weight):
        return scorer
    return Scorer._make(x.detach().cpu() if isinstance(x, Tensor) else x for x in scorer)


def sample_for(batch: Batch, sample: Sample) -> Sample:
    if has_float64(batch.hidden):
        return sample

    def moved(tensor: Tensor | None) -> Tensor | None:
        if tensor is not None and tensor.dtype == torch.float64:
            tensor = tensor.float().clamp_(min=torch.finfo(torch.float32).tiny)
        return None if tensor is None else tensor.to(batch.hidden.device)

    rows = None if sample.rows is None else type(sample.rows)(*map(moved, sample.rows))
    return sample._replace(shared=Candidates._make(map(moved, sample.shared)), rows=rows)
