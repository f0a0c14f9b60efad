"""The passes over two tiles of products. ``tiled.divergence`` has the formulas.

One pass finds each model's log-sum, and the next the value. Unless β is 0, the gradient depends on
a sum over the row, the *centre*, and so needs a third.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...records import Divergences, Thinning
from ...tiled.passes import Kept, Products
from ...tiled.tiles import segment_size
from ..language import at_least, exp, log1p, tanh
from ..launch import blocks, launch
from .logit_kernels import load_logits
from .logits import log_sums_of
from .points import counts_of, located, slots_at

_LOGITS = 1024  # of each model, for a program
_POINTS = 16  # of a line, for a program
_FORWARD, _REVERSE, _BETWEEN = (tl.constexpr(kind) for kind in range(3))
_ABOVE_MINUS_ONE = tl.constexpr(2.0**-23 - 1)  # or a class that one model rules out gives NaN


def divergences(
    student: Products, teacher: Products, beta: float, thinning: Thinning | None
) -> tuple[Divergences, Kept | None]:
    models = _models(student, teacher, beta)
    rows, slots = student.values.shape
    size = segment_size(len(student.scorer.weight))
    sums = _empty(student, 4, rows, blocks(slots, _LOGITS))
    lengths = None if thinning is None else _empty(student, rows, 2, slots // size)

    _sum_segments(models, size, sums=sums, lengths=lengths if beta == 0 else None, centres=None)
    values, student_entropy, teacher_entropy, centres = sums.sum(2, keepdim=True)
    found = Divergences(values, student_entropy, teacher_entropy)
    if thinning is None or lengths is None:
        return found, None
    if beta != 0:
        _sum_segments(models, size, sums=None, lengths=lengths, centres=centres)

    k = blocks(thinning.gradient_samples, 2)  # for each sign
    points = located(lengths, thinning.offsets, k, are_logs=False)
    kept = Kept(
        slots=lengths.new_empty(rows, 2 * k, dtype=torch.long),
        weights=lengths.new_empty(rows, 2 * k),
    )
    launch(
        _keep_by_sign,
        2 * rows * blocks(k, _POINTS),
        **models,
        **points._asdict(),
        centres=centres,
        kept_slots=kept.slots,
        kept_weights=kept.weights,
        k=k,
        POINTS=_POINTS,
        SEGMENT=size,
    )
    return found, kept


def divergence_gradients(
    student: Products, teacher: Products, beta: float, factors: Tensor
) -> None:
    models = _models(student, teacher, beta)
    rows, slots = student.values.shape
    centres = None
    if beta != 0:
        size = segment_size(len(student.scorer.weight))
        sums = _empty(student, 4, rows, blocks(slots, _LOGITS))
        _sum_segments(models, size, sums=sums, lengths=None, centres=None)
        centres = sums[3].sum(1)
    launch(
        _to_gradients,
        rows * blocks(slots, _LOGITS),
        **models,
        centres=centres,
        factors=factors.contiguous(),
        COLUMNS=_LOGITS,
    )


def _empty(products: Products, *shape: int) -> Tensor:
    return products.values.new_empty(shape, dtype=torch.float32)


def _models(student: Products, teacher: Products, beta: float) -> dict[str, Any]:
    """The arguments that all three kernels have."""
    kind = {0: _FORWARD, 1: _REVERSE}.get(beta, _BETWEEN)  # type: ignore[call-overload]
    arguments: dict[str, Any] = {"width": student.values.shape[1], "beta": beta, "KIND": kind.value}
    for prefix, model in (("", student), ("teacher_", teacher)):
        arguments[prefix + "products"] = model.values
        arguments[prefix + "log_sums"] = log_sums_of(model)
        arguments[prefix + "offsets"] = model.columns.offsets
        arguments[prefix + "corrections"] = model.columns.corrections
        arguments[prefix + "scale"] = 1 / model.scorer.temperature
        arguments[prefix + "softcap"] = model.scorer.softcap
    return arguments


def _sum_segments(models: dict[str, Any], size: int, **tensors: Tensor | None) -> None:
    rows, slots = models["products"].shape
    launch(
        _segment_sums,
        rows * blocks(slots, _LOGITS),
        **models,
        **tensors,
        SEGMENTS=_LOGITS // size,
        SEGMENT=size,
    )


@triton.jit
def _log_probs(
    products: tl.tensor,
    log_sums: tl.tensor,
    offsets: tl.tensor,
    corrections: tl.tensor,
    scale: tl.tensor,
    softcap: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    width: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Also the cap's derivatives."""
    rows = row + tl.zeros([1, 1], tl.int64)
    logits, derivative = load_logits(
        products, rows, rows >= 0, column, width, offsets, corrections, 0, None, 0, scale, softcap,
        1,
    )  # fmt: skip
    return logits - tl.load(log_sums + row), derivative


@triton.jit
def _terms(
    log_p: tl.tensor, log_q: tl.tensor, beta: tl.tensor, KIND: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Each class's part of the value, and of the gradient before the centre is taken off."""
    p = exp(log_p)
    q = exp(log_q)
    r = log_p - log_q
    contrast = tanh(r / 2)  # (p − q) / (p + q)
    if KIND == _FORWARD:
        uncentred = (p + q) * contrast
        value = uncentred - q * r
    elif KIND == _REVERSE:
        uncentred = p * r
        value = uncentred - (p + q) * contrast
    else:
        relative = contrast / (0.5 + (0.5 - beta) * contrast)  # (p − q) / m
        uncentred = (1 - beta) * p * log1p(at_least(beta * relative, _ABOVE_MINUS_ONE))
        value = uncentred + beta * q * log1p(at_least((beta - 1) * relative, _ABOVE_MINUS_ONE))
    return value, uncentred


@triton.jit
def _gradient(
    uncentred: tl.tensor, log_p: tl.tensor, centres: tl.tensor, row: tl.tensor, KIND: tl.constexpr
) -> tl.tensor:
    if KIND != _FORWARD:
        uncentred -= exp(log_p) * tl.load(centres + row)
    return uncentred


@triton.jit
def _segment_sums(
    products: tl.tensor,
    log_sums: tl.tensor,
    offsets: tl.tensor,
    corrections: tl.tensor,
    scale: tl.tensor,
    softcap: tl.tensor,
    teacher_products: tl.tensor,
    teacher_log_sums: tl.tensor,
    teacher_offsets: tl.tensor,
    teacher_corrections: tl.tensor,
    teacher_scale: tl.tensor,
    teacher_softcap: tl.tensor,
    width: tl.tensor,
    beta: tl.tensor,
    KIND: tl.constexpr,
    centres: tl.tensor,
    sums: tl.tensor,
    lengths: tl.tensor,
    SEGMENTS: tl.constexpr,
    SEGMENT: tl.constexpr,
) -> None:
    """``sums`` (4, programs) are for the ``Divergences`` and the centre, and ``lengths``
    (rows, 2, segments) for the gradient's two signs."""
    count = width // SEGMENT
    across = tl.cdiv(count, SEGMENTS)
    row = (tl.program_id(0) // across).to(tl.int64)
    segment = tl.program_id(0) % across * SEGMENTS + tl.arange(0, SEGMENTS)
    live = segment < count
    column = segment[:, None] * SEGMENT + tl.arange(0, SEGMENT)[None, :]
    log_p, derivative = _log_probs(
        products, log_sums, offsets, corrections, scale, softcap, row, column, width
    )
    log_q, _ = _log_probs(
        teacher_products, teacher_log_sums, teacher_offsets, teacher_corrections, teacher_scale,
        teacher_softcap, row, column, width,
    )  # fmt: skip
    value, uncentred = _terms(log_p, log_q, beta, KIND)
    if sums is not None:
        where = sums + tl.program_id(0)
        programs = tl.num_programs(0)
        tl.store(where, tl.sum(value))
        tl.store(where + programs, -tl.sum(exp(log_p) * log_p))
        tl.store(where + 2 * programs, -tl.sum(exp(log_q) * log_q))
        tl.store(where + 3 * programs, tl.sum(value if KIND == _REVERSE else uncentred))
    if lengths is not None:
        gradient = _gradient(uncentred, log_p, centres, row, KIND) * derivative
        where = lengths + row * 2 * count + segment
        tl.store(where, tl.sum(at_least(gradient, 0.0), 1), live)
        tl.store(where + count, tl.sum(at_least(-gradient, 0.0), 1), live)


@triton.jit(do_not_specialize=["k"])
def _keep_by_sign(
    products: tl.tensor,
    log_sums: tl.tensor,
    offsets: tl.tensor,
    corrections: tl.tensor,
    scale: tl.tensor,
    softcap: tl.tensor,
    teacher_products: tl.tensor,
    teacher_log_sums: tl.tensor,
    teacher_offsets: tl.tensor,
    teacher_corrections: tl.tensor,
    teacher_scale: tl.tensor,
    teacher_softcap: tl.tensor,
    width: tl.tensor,
    beta: tl.tensor,
    KIND: tl.constexpr,
    centres: tl.tensor,
    segments: tl.tensor,
    fractions: tl.tensor,
    totals: tl.tensor,
    kept_slots: tl.tensor,
    kept_weights: tl.tensor,
    k: tl.tensor,
    POINTS: tl.constexpr,
    SEGMENT: tl.constexpr,
) -> None:
    """Reads again the segments that some of a line's points are in. Row i has the lines 2i and
    2i + 1, for its gradient's positive and negative parts."""
    line = (tl.program_id(0) // tl.cdiv(k, POINTS)).to(tl.int64)
    j = tl.program_id(0) % tl.cdiv(k, POINTS) * POINTS + tl.arange(0, POINTS)
    row = line // 2
    first = tl.load(segments + line * k + j, j < k, other=0) * SEGMENT
    column = first[:, None] + tl.arange(0, SEGMENT)[None, :]
    log_p, derivative = _log_probs(
        products, log_sums, offsets, corrections, scale, softcap, row, column, width
    )
    log_q, _ = _log_probs(
        teacher_products, teacher_log_sums, teacher_offsets, teacher_corrections, teacher_scale,
        teacher_softcap, row, column, width,
    )  # fmt: skip
    _, uncentred = _terms(log_p, log_q, beta, KIND)
    sign = (1 - 2 * (line % 2)).to(tl.float32)
    lengths = at_least(sign * derivative * _gradient(uncentred, log_p, centres, row, KIND), 0.0)

    along = tl.sum(lengths, 1) * tl.load(fractions + line * k + j, j < k, other=0.0)
    slot = first + slots_at(lengths, along)
    weight = sign * tl.load(totals + line) / k * counts_of(slot, j < k)
    tl.store(kept_slots + line * k + j, slot, j < k)
    tl.store(kept_weights + line * k + j, weight, j < k)


@triton.jit
def _to_gradients(
    products: tl.tensor,
    log_sums: tl.tensor,
    offsets: tl.tensor,
    corrections: tl.tensor,
    scale: tl.tensor,
    softcap: tl.tensor,
    teacher_products: tl.tensor,
    teacher_log_sums: tl.tensor,
    teacher_offsets: tl.tensor,
    teacher_corrections: tl.tensor,
    teacher_scale: tl.tensor,
    teacher_softcap: tl.tensor,
    width: tl.tensor,
    beta: tl.tensor,
    KIND: tl.constexpr,
    centres: tl.tensor,
    factors: tl.tensor,
    COLUMNS: tl.constexpr,
) -> None:
    """They take the place of the student's products."""
    row = (tl.program_id(0) // tl.cdiv(width, COLUMNS)).to(tl.int64)
    column = (tl.program_id(0) % tl.cdiv(width, COLUMNS) * COLUMNS + tl.arange(0, COLUMNS))[None, :]
    log_p, derivative = _log_probs(
        products, log_sums, offsets, corrections, scale, softcap, row, column, width
    )
    log_q, _ = _log_probs(
        teacher_products, teacher_log_sums, teacher_offsets, teacher_corrections, teacher_scale,
        teacher_softcap, row, column, width,
    )  # fmt: skip
    _, uncentred = _terms(log_p, log_q, beta, KIND)
    gradient = _gradient(uncentred, log_p, centres, row, KIND) * derivative * tl.load(factors + row)
    tl.store(products + row * width + column, gradient, column < width)
