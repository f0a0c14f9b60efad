"""The losses' terms and gradients, and the largest logits, for a slice of candidates at a time.

On an accelerator every operator is a launch, so tests/test_kernel_interface.py counts them.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._dtypes import sum_dtype, without_autocast
from ..._groups import in_groups, out_of_groups
from ..problem import LOWEST, Problem, Terms
from .rows import scattered


def tile_size(tensor: Tensor) -> int:
    """Logits in a slice: few enough for a CPU's cache, or enough to keep an accelerator busy."""
    return 1 << 20 if tensor.is_cpu else 1 << 25


def kept_size(p: Problem) -> int:
    groups, n, m = p.sample
    return groups * n * m


class _Operands(NamedTuple):
    hidden: Tensor  # (N, d)
    ids: Tensor  # of the rows that were gathered
    vectors: Tensor  # (G, m, d)
    offsets: Tensor | None  # (G, m), the bias − temperature · log e
    target_vectors: Tensor  # (N, T, d)
    target_offsets: Tensor | None  # (N, T)


def _hidden(p: Problem) -> Tensor:
    """Rows of padding become 0, since 0 times their NaN would still reach the gradients."""
    if p.every_row:
        return p.hidden
    real = p.valid if p.valid.shape[1] == 1 else p.valid.any(1, True)
    return p.hidden.where(real, real)  # False is the 0


def _ids(p: Problem) -> Tensor:
    return p.target.flatten() if p.ids is None else torch.cat([p.ids.flatten(), p.target.flatten()])


def _gather(p: Problem) -> _Operands:
    wide, (groups, _, m), d = sum_dtype(p.dtype), p.sample, p.weight.shape[1]
    ids = _ids(p)
    rows, cut = F.embedding(ids, p.weight), 0 if p.ids is None else groups * m
    offsets = None if p.bias is None else p.bias.take(ids).to(wide)
    if p.ids is None:
        vectors, of_candidates = p.weight[None], None if p.bias is None else p.bias[None].to(wide)
    else:
        assert p.counts is not None
        given = [each.flatten() for each in (p.counts, p.target_counts) if each is not None]
        logs = (torch.cat(given) if len(given) > 1 else given[0]).log()
        offsets = rows.new_zeros(len(ids), dtype=wide) if offsets is None else offsets
        offsets[: len(logs)].sub_(logs, alpha=p.temperature)
        vectors, of_candidates = rows[:cut].view(groups, m, d), offsets[:cut].view(groups, m)
    of_targets = None if offsets is None else offsets[cut:].view(p.target.shape)
    target_vectors = rows[cut:].view(*p.target.shape, d).to(wide)
    return _Operands(_hidden(p), ids, vectors, of_candidates, target_vectors, of_targets)


def _product(p: Problem, a: Tensor, b: Tensor, add: Tensor | None = None) -> Tensor:
    """a @ b in the matmuls' dtype. The sum with ``add``, and the result, are at least float32."""
    wide, a, b = sum_dtype(p.dtype), a.to(p.dtype), b.to(p.dtype)
    with without_autocast(a):
        if add is None:
            return torch.bmm(a, b).to(wide)
        return torch.baddbmm(add, a, b) if p.dtype == wide else torch.bmm(a, b).to(wide).add_(add)


def _mean_vector(p: Problem, probs: Tensor, vectors: Tensor) -> Tensor:
    if p.dtype != torch.float16:
        return _product(p, probs, vectors)
    return _product(p, probs * 256, vectors) / 256  # or 1 / V would lose its digits


def _slices(p: Problem, whole: bool = False, least: int = 1) -> list[slice]:
    groups, n, m = p.sample
    step = m if whole else max(least, tile_size(p.hidden) // max(1, groups * n))
    return [slice(start, min(start + step, m)) for start in range(0, m, step)]


def _logits(p: Problem, o: _Operands, hidden: Tensor, slots: slice) -> Tensor:
    """The corrected logits of grouped rows, (G, n, slots), with LOWEST for what is left out."""
    offsets = None if o.offsets is None else o.offsets[:, None, slots]
    logits = _product(p, hidden, o.vectors[:, slots].mT, offsets)
    if p.temperature != 1:
        logits /= p.temperature
    if p.left_out is not None:
        if p.ids is None:
            ids = torch.arange(slots.start, slots.stop, device=logits.device)
        else:
            ids = p.ids[:, None, slots]
        for left_out in in_groups(p.left_out, len(hidden), p.order).split(1, 2):
            logits.masked_fill_(ids == left_out, LOWEST)
    return logits


def forward(p: Problem, slopes: bool, keep: bool) -> Terms:
    """With ``slopes``, also the derivatives by the hidden states. ``keep`` spares ``backward``
    from computing the exponentials again."""
    o, count = _gather(p), len(p.hidden)
    hidden = in_groups(o.hidden, len(o.vectors), p.order).to(p.dtype)
    log_rest: Tensor | None = None
    mean = probs = None  # mean is the candidates' mean vector under probs
    for slots in _slices(p, whole=keep):
        logits = _logits(p, o, hidden, slots).clamp_(min=LOWEST)
        part, before = logits.logsumexp(2, keepdim=True), log_rest
        log_rest = part if before is None else torch.logaddexp(before, part)
        if slopes or keep:
            probs = logits.softmax(2)
        if slopes and probs is not None:
            own = _mean_vector(p, probs, o.vectors[:, slots])
            mean = own if mean is None else mean.lerp_(own, (part - log_rest).exp())
    assert log_rest is not None

    rows = o.hidden.to(o.target_vectors.dtype).unsqueeze(2)
    offsets = None if o.target_offsets is None else o.target_offsets.unsqueeze(2)
    logits = _product(p._replace(dtype=rows.dtype), o.target_vectors, rows, offsets)
    scaled = [logits.squeeze(2)]
    if mean is not None:
        scaled += [out_of_groups(mean, count, p.order), o.target_vectors]
    logits, *both = scaled if p.temperature == 1 else [each / p.temperature for each in scaled]
    rest_slopes, logit_slopes = both or (None, None)
    kept = probs.flatten() if keep and probs is not None else None
    log_rest = out_of_groups(log_rest, count, p.order)
    return Terms(log_rest, logits, rest_slopes, logit_slopes, kept, o.hidden, o.ids)


def backward(
    p: Problem, terms: Terms, grad_rest: Tensor, grad_logits: Tensor, sparse: bool
) -> tuple[Tensor, Tensor]:
    """The gradients of the weight and of the bias. Those of padding's terms must be 0."""
    (groups, n, m), d = p.sample, p.weight.shape[1]
    if p.temperature != 1:
        grad_rest, grad_logits = grad_rest / p.temperature, grad_logits / p.temperature
    rows = _hidden(p) if terms.hidden is None else terms.hidden
    hidden, pull, log_rest = (
        in_groups(each, groups, p.order) for each in (rows, grad_rest, terms.log_rest)
    )

    def of_candidates(probs: Tensor) -> tuple[Tensor, Tensor]:
        pulls = probs * pull
        return _product(p, pulls.mT, hidden), pulls.sum(1)

    if terms.kept is not None:
        weight, bias = of_candidates(terms.kept[: groups * n * m].view(groups, n, m))
    else:
        o, weight, bias = _gather(p), pull.new_empty(groups, m, d), pull.new_empty(groups, m)
        for slots in _slices(p):  # the clamp is for the rows that fill up the last group
            probs = _logits(p, o, hidden, slots).sub_(log_rest).clamp_(max=0).exp_()
            weight[:, slots], bias[:, slots] = of_candidates(probs)

    pairs = [(weight, grad_logits.unsqueeze(2) * rows.unsqueeze(1)), (bias, grad_logits)]
    ids = _ids(p) if terms.ids is None else terms.ids
    if p.ids is None:
        weight, bias = (a[0].index_add_(0, ids, b.flatten(0, 1)) for a, b in pairs)
        return weight, bias
    if sparse:  # padding moves to a row that is present anyway
        targets = ids.data[groups * m :]
        torch.where(p.valid.flatten(), targets, p.ids[0, 0], out=targets)
    table = len(p.weight), p.weight.dtype, sparse
    weight, bias = (
        scattered(torch.cat([a.flatten(0, 1), b.flatten(0, 1)]), ids, *table) for a, b in pairs
    )
    return weight, bias


def top(p: Problem, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """The k largest of all logits (N, k), their ids (N, k) and log Z (N, 1)."""
    o, results = _gather(p), []
    for rows in p.hidden.to(p.dtype).split(max(1, min(256, tile_size(p.hidden) // (8 * k)))):
        best = rows.new_empty(len(rows), 0, dtype=sum_dtype(p.dtype))
        ids, log_z = best.long(), best.new_full((len(rows), 1), -torch.inf)
        for slots in _slices(p._replace(hidden=rows), least=k):
            logits = _logits(p, o, rows[None], slots)[0]
            log_z = torch.logaddexp(log_z, logits.logsumexp(1, keepdim=True))
            values, columns = logits.topk(min(k, logits.shape[1]))
            best, places = torch.cat([best, values], 1).topk(k)
            ids = torch.cat([ids, columns + slots.start], 1).gather(1, places)
        results.append((best, ids, log_z))
    best, ids, log_z = (torch.cat(parts) for parts in zip(*results, strict=True))
    return best, ids, log_z
