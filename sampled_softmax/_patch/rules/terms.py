"""Products and sums of two deferred tensors, as in an entropy or a distillation's loss.

Summed over the classes, every such term is made of entropies and divergences:

    Σ a·log b = −H(a) − KL(a ‖ b)

Their coefficients are collected first, so that in a KL divergence the entropies cancel exactly.
"""

import collections

import torch
from torch import Tensor

from ..._loss.divergence import divergences
from ..calls import only_if
from ..expression import Expression, Kind, PerRow, Softmax, Term, of_rows


def product(left: Expression, right: Expression) -> Expression:
    """Of probabilities with logits, with log-probabilities, or with a sum of those."""
    probs, values = (left, right) if left.kind is Kind.PROB else (right, left)
    only_if(probs.kind is Kind.PROB)
    _check_alike(left, right)
    terms = _terms_of(values)
    only_if(all(term.probs is None for term in terms))
    softmax = _softmax_of(probs)
    coefficient = _per_row(probs, probs.coefficient) * _per_row(values, values.coefficient)
    return _combined(left, right, [term._replace(probs=softmax) for term in terms], coefficient)


def total(left: Expression, right: Expression, sign: float) -> Expression:
    """left + sign × right."""
    _check_alike(left, right)
    terms = []
    for operand, factor in ((left, 1.0), (right, sign)):
        only_if(not isinstance(operand.coefficient, Tensor))
        factor *= float(operand.coefficient)
        terms += [x._replace(coefficient=factor * x.coefficient) for x in _terms_of(operand)]
    return _combined(left, right, terms, 1.0)


def row_sums(expression: Expression) -> Tensor:
    """Over the classes, (M,), without the expression's own coefficient."""
    softmaxes: list[Softmax] = []
    entropy_weights: dict[int, float] = collections.defaultdict(float)
    divergence_weights: dict[tuple[int, int], float] = collections.defaultdict(float)
    terms = _terms_of(expression)
    for term in terms:
        only_if(term.probs is not None)
        assert term.probs is not None
        a = _number_among(softmaxes, term.probs)
        b = _number_among(softmaxes, term.log_probs)
        entropy_weights[a] -= term.coefficient
        if a != b:
            _check_divergence(term.probs, term.log_probs)
            divergence_weights[a, b] -= term.coefficient

    parts = []
    entropies: dict[int, Tensor] = {}  # that have come with a divergence, without a gradient
    for (a, b), weight in divergence_weights.items():
        values, entropies[a], entropies[b] = _divergence(softmaxes[a], softmaxes[b])
        parts.append(weight * values)
    for number, weight in entropy_weights.items():
        softmax = softmaxes[number]
        if weight and number in entropies and not softmax.learns:
            parts.append(weight * entropies[number])
        elif weight or not parts:
            parts.append(weight * _statistic(softmax, "entropy"))
    for term in terms:
        if term.logit_shift is not None:  # s = log p + log Z
            log_sums = _statistic(term.log_probs, "logsumexp")
            parts.append(term.coefficient * (log_sums + term.logit_shift))
    return sum(parts[1:], start=parts[0])


def _check_alike(left: Expression, right: Expression) -> None:
    only_if(left.shape() == right.shape() and left.class_dim == right.class_dim)
    only_if(left.rows.device == right.rows.device and left.masks_fully() and right.masks_fully())
    only_if(left.source.hidden.device == right.source.hidden.device)


def _terms_of(expression: Expression) -> list[Term]:
    """With the expression's rows in their order, and without its coefficient."""
    if expression.kind is Kind.LOG_PROB:
        return [Term(1.0, None, _softmax_of(expression))]
    if expression.kind is Kind.LOGIT:
        return [Term(1.0, None, _softmax_of(expression), _per_row(expression, expression.shift))]
    only_if(expression.kind is Kind.TERMS)
    rows = expression.flat_rows()

    def reordered(softmax: Softmax) -> Softmax:
        return softmax._replace(
            rows=softmax.rows[rows], learns=softmax.learns and expression.learns
        )

    return [
        Term(
            coefficient=term.coefficient,
            probs=None if term.probs is None else reordered(term.probs),
            log_probs=reordered(term.log_probs),
            logit_shift=None
            if term.logit_shift is None
            else _per_row(expression, term.logit_shift),
        )
        for term in expression.terms
    ]


def _softmax_of(expression: Expression) -> Softmax:
    return Softmax(
        source=expression.source,
        transform=expression.transform,
        rows=expression.flat_rows(),
        learns=expression.learns,
    )


def _per_row(expression: Expression, values: PerRow) -> PerRow:
    with torch.set_grad_enabled(expression.learns):
        return of_rows(values, expression.flat_rows())


def _combined(
    left: Expression, right: Expression, terms: list[Term], coefficient: PerRow
) -> Expression:
    """Its rows are numbered afresh, and laid out as torch would lay out the result."""
    shape = left.shape_with(1)
    numbers = torch.arange(left.row_numbers().numel(), device=left.rows.device).view(shape)
    student = right if right.learns and not left.learns else left
    return Expression(
        source=student.source,
        rows=left.rows.clone().copy_(numbers),
        class_dim=left.class_dim,
        dtype=torch.promote_types(left.dtype, right.dtype),
        transform=student.transform._replace(masked=None),
        learns=student.learns,
        kind=Kind.TERMS,
        coefficient=coefficient,
        terms=tuple(terms),
    )


def _number_among(softmaxes: list[Softmax], softmax: Softmax) -> int:
    for number, each in enumerate(softmaxes):
        if each.is_same_as(softmax):
            return number
    softmaxes.append(softmax)
    return len(softmaxes) - 1


def _check_divergence(a: Softmax, b: Softmax) -> None:
    only_if(not (a.learns and b.learns))
    if b.transform.masked is not None:  # or the value would depend on the mask's fill
        only_if(a.transform.masked is not None)
        assert a.transform.masked is not None
        classes = slice(0, len(a.transform.classes))
        only_if(not (b.transform.masked[classes] & ~a.transform.masked[classes]).any())


def _divergence(a: Softmax, b: Softmax) -> tuple[Tensor, Tensor, Tensor]:
    """KL(a ‖ b), and the two entropies."""
    student, teacher = (a, b) if a.learns else (b, a)
    with torch.no_grad():
        of_teacher, _ = teacher.source.as_model(teacher.transform, teacher.rows)
    with torch.set_grad_enabled(student.learns):
        of_student, sparse = student.source.as_model(student.transform, student.rows)
        found = divergences(
            of_student,
            of_teacher,
            num_classes=len(student.transform.classes),
            beta=1.0 if student is a else 0.0,
            gradient_samples=student.source.gradient_samples(student.transform),
            sparse=sparse,
        )
    if student is a:
        return found.values, found.student_entropy, found.teacher_entropy
    return found.values, found.teacher_entropy, found.student_entropy


def _statistic(softmax: Softmax, name: str) -> Tensor:
    with torch.set_grad_enabled(softmax.learns):
        values: Tensor = getattr(softmax.source.statistics(softmax.transform, softmax.rows), name)
        return values
