"""The losses' terms and gradients."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._groups import in_groups, out_of_groups
from ..._scorer import SHORTEST
from ..problem import LOWEST, Problem, Terms
from . import logits as scores
from .logits import capped, gather, gathered_ids, product, real_hidden, score
from .rows import scattered


def kept_size(p: Problem) -> int:
    groups, n, m = p.sample
    return groups * n * m


def _slices(p: Problem, whole: bool = False) -> list[slice]:
    groups, n, m = p.sample
    step = max(1, scores.tile_size(p.hidden) // max(1, groups * n))
    return scores.slices(m, m if whole else step)


def _mean_vector(p: Problem, probs: Tensor, vectors: Tensor) -> Tensor:
    if p.dtype != torch.float16:
        return product(p, probs, vectors)
    return product(p, probs * 256, vectors) / 256  # or 1 / V would lose its digits


def forward(p: Problem, slopes: bool, keep: bool) -> Terms:
    """With ``slopes``, also the derivatives by the hidden states. ``keep`` spares ``backward``
    from computing the exponentials again."""
    o, (count, targets) = gather(p), p.target.shape
    hidden = in_groups(o.hidden, len(o.vectors), p.order).to(p.dtype)
    log_rest: Tensor | None = None
    mean = probs = None  # mean is the candidates' mean vector under probs
    for slots in _slices(p, whole=keep):
        logits, bends, vectors = score(p, o, hidden, slots)
        part, before = logits.clamp_(min=LOWEST).logsumexp(2, keepdim=True), log_rest
        log_rest = part if before is None else torch.logaddexp(before, part)
        if slopes or keep:
            probs = logits.softmax(2) if bends is None else logits.softmax(2).mul_(bends)
        if slopes and probs is not None:
            own = _mean_vector(p, probs, vectors)
            mean = own if mean is None else mean.lerp_(own, (part - log_rest).exp())
    assert log_rest is not None
    log_rest = out_of_groups(log_rest, count, p.order)
    mean = None if mean is None else out_of_groups(mean, count, p.order)

    vectors, wide = o.single_vectors, p._replace(dtype=o.single_vectors.dtype)
    offsets = None if o.single_offsets is None else o.single_offsets.unsqueeze(2)
    products = product(wide, vectors, o.hidden.unsqueeze(2), offsets).squeeze(2)
    logits, factors = capped(p, products)
    if p.own_counts is not None:
        own = logits[:, targets:] - p.own_counts.log().to(wide.dtype)
        shared, log_rest = log_rest, torch.cat([log_rest, own], 1).logsumexp(1, keepdim=True)
        left = (shared - log_rest).exp()
        shares = F.pad((own - log_rest).exp(), (targets, 0), value=1)
        factors = shares if factors is None else factors * shares
        if mean is not None:
            mean = (
                left * mean + product(wide, factors[:, None, targets:], vectors[:, targets:])[:, 0]
            )
        if keep and probs is not None:
            probs *= in_groups(left, len(probs), p.order)
    if factors is not None:
        logits, vectors = logits[:, :targets], vectors[:, :targets] * factors[:, :targets, None]
    if p.target_counts is not None and scores.corrects_after(p):
        logits = logits - p.target_counts.log().to(wide.dtype)

    both = [] if mean is None else [mean, vectors]
    both = both if p.temperature == 1 else [each / p.temperature for each in both]
    rest_slopes, logit_slopes = both or (None, None)
    kept = probs.flatten() if keep and probs is not None else None
    return Terms(log_rest, logits, rest_slopes, logit_slopes, factors, kept, o.hidden, o.ids)


def backward(
    p: Problem, terms: Terms, grad_rest: Tensor, grad_logits: Tensor, sparse: bool
) -> tuple[Tensor, Tensor]:
    """The gradients of the weight and of the bias. Those of padding's terms must be 0."""
    (groups, n, m), d = p.sample, p.weight.shape[1]
    if p.temperature != 1:
        grad_rest, grad_logits = grad_rest / p.temperature, grad_logits / p.temperature
    rows = real_hidden(p) if terms.hidden is None else terms.hidden
    hidden, pull, log_rest = (
        in_groups(each, groups, p.order) for each in (rows, grad_rest, terms.log_rest)
    )

    def of_candidates(probs: Tensor) -> tuple[Tensor, Tensor]:
        pulls = probs * pull
        return product(p, pulls.mT, hidden), pulls.sum(1)

    if terms.kept is not None:
        weight, bias = of_candidates(terms.kept[: groups * n * m].view(groups, n, m))
    else:
        o, weight, bias = gather(p), pull.new_empty(groups, m, d), pull.new_empty(groups, m)
        for slots in _slices(p):  # the clamp is for the rows that fill up the last group
            logits, bends, _ = score(p, o, hidden, slots)
            probs = logits.sub_(log_rest).clamp_(max=0).exp_()
            weight[:, slots], bias[:, slots] = of_candidates(
                probs if bends is None else probs * bends
            )

    used = p.valid
    if p.own_counts is not None:
        grad_logits = torch.cat([grad_logits, grad_rest.expand_as(p.own_counts)], 1)
        used = torch.cat([used, p.own_counts.isfinite()], 1)
    if terms.factors is not None:
        grad_logits = grad_logits * terms.factors
    pairs = [(weight, grad_logits.unsqueeze(2) * rows.unsqueeze(1)), (bias, grad_logits)]
    ids = gathered_ids(p) if terms.ids is None else terms.ids
    if p.ids is None:
        weight, bias = (a[0].index_add_(0, ids, b.flatten(0, 1)) for a, b in pairs)
        return _undo_normalizing(weight, p.weight) if p.normalize else weight, bias
    if sparse:  # padding moves to a row that is present anyway
        singles = ids.data[groups * m :]
        torch.where(used.flatten(), singles, p.ids[0, 0], out=singles)
    weight, bias = (torch.cat([a.flatten(0, 1), b.flatten(0, 1)]) for a, b in pairs)
    weight = _undo_normalizing(weight, p.weight[ids]) if p.normalize else weight
    table = len(p.weight), p.weight.dtype, sparse
    return scattered(weight, ids, *table), scattered(bias, ids, *table)


def _undo_normalizing(grad: Tensor, rows: Tensor) -> Tensor:
    """From the gradient of the unit vectors to that of the rows."""
    lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True, dtype=grad.dtype)
    units = rows / lengths.clamp_(min=SHORTEST)
    return grad.addcmul_(units, (grad * units).sum(1, True), value=-1).div_(lengths)
