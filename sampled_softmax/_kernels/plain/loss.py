"""The losses' terms and gradients."""

import math

import torch
from torch import Tensor

from ..._core.groups import in_groups, out_of_groups
from ..._core.scorer import EPS
from ..records import LOWEST, Problem, Terms
from .logits import Operands, gather, gathered_ids, product, real_hidden, score, score_by_row, tiles
from .row_candidates import add_row_gradients, with_row_candidates
from .rows import scattered
from .thinning import keep, weigh


def count_exponentials(p: Problem) -> int:
    return math.prod(p.sizes())


def _mean_vector(dtype: torch.dtype, probs: Tensor, vectors: Tensor) -> Tensor:
    if dtype != torch.float16:
        return product(dtype, probs, vectors)
    return product(dtype, probs * 256, vectors) / 256  # or 1 / V would lose its digits


def forward(p: Problem, gradients: bool, save: bool) -> Terms:
    """With ``gradients``, also those with respect to the hidden states. ``save`` spares
    ``backward`` from computing the exponentials again."""
    scorer, o, rows = p.scorer, gather(p), real_hidden(p)
    row_weights = probs = kept_ids = kept_weights = None
    if p.thinning is None:
        log_sum, mean, row_weights, probs = _sums(p, o, rows, gradients, save)
    else:
        log_sum, kept_ids = keep(p, p.thinning, o, rows)
        kept_weights, mean = weigh(p, rows, log_sum, kept_ids, gradients)

    vectors = o.target_vectors
    logits, derivatives = score_by_row(scorer, rows, vectors, o.target_offsets)
    if derivatives is not None:
        vectors = vectors * derivatives.unsqueeze(2)
        if p.sample is not None and (counts := p.sample.shared.target_expected_counts) is not None:
            logits = logits - counts.log().to(logits.dtype)
    if mean is not None and scorer.temperature != 1:
        mean, vectors = mean / scorer.temperature, vectors / scorer.temperature
    return Terms(
        log_sum=log_sum,
        target_logits=logits,
        log_sum_gradient=mean,
        target_gradients=vectors if gradients else None,
        cap_derivatives=derivatives,
        row_weights=row_weights,
        exponentials=probs.flatten() if save and probs is not None else None,
        kept_ids=kept_ids,
        kept_weights=kept_weights,
        real_hidden=rows,
        gathered_ids=o.ids,
    )


def _sums(
    p: Problem, o: Operands, rows: Tensor, gradients: bool, save: bool
) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
    """``log_sum``, the weighted mean vector, and the row and shared candidates' weights."""
    groups, n, m = p.sizes()
    hidden = in_groups(rows, groups, p.order()).to(p.dtype)
    log_sum: Tensor | None = None
    mean = probs = None
    for slots in [slice(0, m)] if save else tiles(hidden, m, groups * n):
        logits, derivatives, vectors = score(p, o, hidden, slots)
        part, before = logits.clamp_(min=LOWEST).logsumexp(2, keepdim=True), log_sum
        log_sum = part if before is None else torch.logaddexp(before, part)
        if gradients or save:
            probs = logits.softmax(2) if derivatives is None else logits.softmax(2) * derivatives
        if gradients and probs is not None:
            of_part = _mean_vector(p.dtype, probs, vectors)
            mean = of_part if mean is None else mean.lerp_(of_part, (part - log_sum).exp())
    assert log_sum is not None
    log_sum, row_weights = out_of_groups(log_sum, len(rows), p.order()), None
    mean = None if mean is None else out_of_groups(mean, len(rows), p.order())

    if (candidates := p.row_candidates()) is not None:
        total, row_weights, of_rows = with_row_candidates(p.scorer, rows, candidates, log_sum)
        log_sum, of_shared = total, (log_sum - total).exp()
        mean = None if mean is None else of_shared * mean + of_rows
        if save and probs is not None:
            probs *= in_groups(of_shared, groups, p.order())
    return log_sum, mean, row_weights, probs


def backward(
    p: Problem, terms: Terms, grad_log_sum: Tensor, grad_logits: Tensor, sparse: bool
) -> tuple[Tensor, Tensor]:
    """The gradients of the weight and of the bias. Those of padding's terms must be 0."""
    table, temperature = p.scorer.weight, p.scorer.temperature
    if temperature != 1:
        grad_log_sum, grad_logits = grad_log_sum / temperature, grad_logits / temperature
    if terms.cap_derivatives is not None:
        grad_logits = grad_logits * terms.cap_derivatives
    rows = real_hidden(p) if terms.real_hidden is None else terms.real_hidden
    ids = gathered_ids(p) if terms.gathered_ids is None else terms.gathered_ids
    of_targets = grad_logits.unsqueeze(2) * rows.unsqueeze(1), grad_logits
    if terms.kept_ids is not None and terms.kept_weights is not None:
        ids = torch.cat([p.batch.target.where(p.batch.valid, -1), terms.kept_ids], 1)
        if ids.numel():  # what stands for nothing moves to a row that the gradient has anyway
            ids = ids.where(ids >= 0, ids.amax().clamp(min=0))
        targets, kept = ids.tensor_split([grad_logits.shape[1]], 1)
        weight, bias = (each.flatten(0, 1) for each in of_targets)
        grads = grad_log_sum * terms.kept_weights
        found = add_row_gradients(
            targets.flatten(), weight, bias, kept, grads, rows, p.most_classes()
        )
        return _as_gradients(p, *found, sparse)

    pairs = zip(_shared_gradients(p, terms, rows, grad_log_sum), of_targets, strict=True)
    if p.sample is None:
        weight, bias = (a[0].index_add_(0, ids, b.flatten(0, 1)) for a, b in pairs)
        return _undo_normalizing(weight, table) if p.scorer.normalize else weight, bias

    weight, bias = (torch.cat([a.flatten(0, 1), b.flatten(0, 1)]) for a, b in pairs)
    present = p.sample.shared.ids[0, 0]  # padding moves to a row that the gradient has anyway
    if sparse:
        targets = ids.data[p.sample.shared.ids.numel() :]
        torch.where(p.batch.valid.flatten(), targets, present, out=targets)
    if p.sample.rows is not None and terms.row_weights is not None:
        row_ids = p.sample.rows.row_ids.where(p.sample.rows.row_expected_counts.isfinite(), present)
        grads = grad_log_sum * terms.row_weights
        ids, weight, bias = add_row_gradients(ids, weight, bias, row_ids, grads, rows, len(table))
    return _as_gradients(p, ids, weight, bias, sparse)


def _as_gradients(
    p: Problem, ids: Tensor, weight: Tensor, bias: Tensor, sparse: bool
) -> tuple[Tensor, Tensor]:
    table = p.scorer.weight
    weight = _undo_normalizing(weight, table[ids]) if p.scorer.normalize else weight
    layout = len(table), table.dtype, sparse
    return scattered(weight, ids, *layout), scattered(bias, ids, *layout)


def _shared_gradients(
    p: Problem, terms: Terms, rows: Tensor, grad_log_sum: Tensor
) -> tuple[Tensor, Tensor]:
    """Of the shared candidates' vectors (G, m, d) and biases (G, m)."""
    groups, n, m = p.sizes()
    hidden, grad, log_sum = (
        in_groups(each, groups, p.order()) for each in (rows, grad_log_sum, terms.log_sum)
    )

    def from_probs(probs: Tensor) -> tuple[Tensor, Tensor]:
        logit_grads = probs * grad
        return product(p.dtype, logit_grads.mT, hidden), logit_grads.sum(1)

    if terms.exponentials is not None:
        return from_probs(terms.exponentials[: groups * n * m].view(groups, n, m))
    o, weight, bias = gather(p), grad.new_empty(groups, m, rows.shape[1]), grad.new_empty(groups, m)
    for slots in tiles(hidden, m, groups * n):
        logits, derivatives, _ = score(p, o, hidden, slots)
        probs = logits.sub_(log_sum).clamp_(max=0).exp_()  # the clamp is for rows that fill a group
        probs = probs if derivatives is None else probs * derivatives
        weight[:, slots], bias[:, slots] = from_probs(probs)
    return weight, bias


def _undo_normalizing(grad: Tensor, rows: Tensor) -> Tensor:
    """From the gradient of the unit vectors to that of the rows."""
    lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True, dtype=grad.dtype)
    units = rows / lengths.clamp_(min=EPS)
    return grad.addcmul_(units, (grad * units).sum(1, True), value=-1).div_(lengths)
