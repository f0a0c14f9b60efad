"""The passes over two tiles of products. ``tiled.divergence`` has the formulas."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...._core.dtypes import sum_dtype
from ...records import Divergences, Thinning
from ...tiled.passes import Kept, Products
from ...tiled.tiles import parts, segment_size
from .points import counts_of, located, slots_at

_TEMPORARIES = 4  # so many tensors of a part's size take the room of one tile


class _Part(NamedTuple):
    rows: slice
    found: Divergences
    grads: Tensor  # of the value, in the student's logits before their cap


def divergences(
    student: Products, teacher: Products, beta: float, thinning: Thinning | None
) -> tuple[Divergences, Kept | None]:
    found = []
    kept = []
    for part in _parts(student, teacher, beta):
        found.append(part.found)
        if thinning is not None:
            points = thinning._replace(offsets=thinning.offsets[part.rows])
            kept.append(_keep(part, points, segment_size(len(student.scorer.weight))))
    results = Divergences._make(map(torch.cat, zip(*found, strict=True)))
    return results, Kept._make(map(torch.cat, zip(*kept, strict=True))) if kept else None


def divergence_gradients(
    student: Products, teacher: Products, beta: float, factors: Tensor
) -> None:
    for part in _parts(student, teacher, beta):
        student.values[part.rows] = part.grads.mul_(factors[part.rows])


def _parts(student: Products, teacher: Products, beta: float) -> Iterator[_Part]:
    """A few rows at a time, which stay in a CPU's cache."""
    count, slots = student.values.shape
    for rows in parts(student.values, count, _TEMPORARIES * slots):
        log_p, cap_derivatives = _log_probs(student, rows)
        log_q, _ = _log_probs(teacher, rows)
        p = log_p.exp()
        q = log_q.exp()
        log_ratios = log_p - log_q
        student_entropy = -log_p.mul_(p).sum(1, keepdim=True)
        teacher_entropy = -log_q.mul_(q).sum(1, keepdim=True)
        del log_p, log_q
        values, grads = _values_and_gradients(p, q, log_ratios, beta)
        found = Divergences(values, student_entropy, teacher_entropy)
        if cap_derivatives is not None:
            grads.mul_(cap_derivatives)
        yield _Part(rows=rows, found=found, grads=grads)


def _log_probs(products: Products, rows: slice) -> tuple[Tensor, Tensor | None]:
    """Also the cap's derivatives."""
    scorer = products.scorer
    columns = products.columns
    logits = products.values[rows].to(sum_dtype(products.values.dtype))
    if columns.offsets is not None:
        logits = torch.add(columns.offsets, logits, alpha=1 / scorer.temperature)
    elif scorer.temperature != 1:
        logits = logits / scorer.temperature
    cap_derivatives = None
    if scorer.softcap is not None:
        tanh = (logits / scorer.softcap).tanh_()
        logits = scorer.softcap * tanh
        cap_derivatives = 1 - tanh.square_()
    if columns.corrections is not None:
        logits += columns.corrections
    return logits.log_softmax(1), cap_derivatives


def _values_and_gradients(p: Tensor, q: Tensor, r: Tensor, beta: float) -> tuple[Tensor, Tensor]:
    """It writes to its arguments."""
    tanh = (r / 2).tanh_()
    if beta == 0:
        difference = p.add_(q).mul_(tanh)
        return torch.addcmul(difference, q, r, value=-1, out=q).sum(1, keepdim=True), difference
    if beta == 1:
        weighted = r.mul_(p)
        values = torch.addcmul(weighted, q.add_(p), tanh, value=-1, out=q).sum(1, keepdim=True)
        return values, weighted.addcmul_(p, values, value=-1)

    relative = tanh.div_(tanh * (0.5 - beta) + 0.5)  # (p − q) / m
    above_minus_one = torch.finfo(p.dtype).eps - 1  # or a class that one model rules out gives NaN
    of_p = (beta * relative).clamp_(min=above_minus_one).log1p_().mul_(p)
    of_q = relative.mul_(beta - 1).clamp_(min=above_minus_one).log1p_().mul_(q)
    values = torch.lerp(of_p, of_q, beta, out=of_q).sum(1, keepdim=True)
    return values, of_p.addcmul_(p, of_p.sum(1, keepdim=True), value=-1).mul_(1 - beta)


def _keep(part: _Part, thinning: Thinning, size: int) -> Kept:
    """Row i has the lines 2i and 2i + 1, for its gradient's positive and negative parts. A line's
    points share its length, with the line's sign."""
    rows, slots = part.grads.shape
    lines = part.grads.new_empty(rows, 2, slots)
    torch.clamp(part.grads, min=0, out=lines[:, 0])
    torch.sub(lines[:, 0], part.grads, out=lines[:, 1])
    segments = lines.view(2 * rows, slots // size, size)
    lengths = segments.sum(2)
    k = (thinning.gradient_samples + 1) // 2  # for each sign
    points = located(lengths, Thinning(k, thinning.offsets.repeat_interleave(2, 0)))
    found = slots_at(segments, points).clamp_(max=slots - 1)
    shares = lengths.sum(1, keepdim=True) / k
    shares[1::2].neg_()
    weights = shares * counts_of(found)
    return Kept(slots=found.view(rows, 2 * k), weights=weights.view(rows, 2 * k))
