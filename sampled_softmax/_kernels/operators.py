"""The kernels as operators, for ``torch.compile``."""

import torch.nn.functional as F
from torch import Tensor

from .._core.dtypes import sum_dtype
from .._core.operators import BATCH_AND_SCORER, Fields, operator, record
from . import compiled, plain
from .choice import for_problem
from .records import Filter, Problem, Terms, problem_of

_PROBLEM = (
    f"{BATCH_AND_SCORER}, ScalarType dtype, Tensor? hits, bool every_row, Tensor? ids,"
    " Tensor? expected_counts, Tensor? target_expected_counts, Tensor? order, Tensor? row_ids,"
    " Tensor? row_expected_counts, Tensor? count_ratios, int? gradient_samples, Tensor? offsets"
)
_SAVED = (
    "Tensor log_sum, Tensor? cap_derivatives, Tensor? row_weights, Tensor? exponentials,"
    " Tensor? kept_ids, Tensor? kept_weights"
)
_FILTER = "Tensor? offered, Tensor? exclude"


def _empty(f: Fields, *shapes: tuple[int, ...]) -> list[Tensor]:
    return [f["hidden"].new_empty(shape, dtype=sum_dtype(f["dtype"])) for shape in shapes]


def _term_shapes(f: Fields) -> dict[str, tuple[int, ...]]:
    shapes = (p := problem_of(f)).term_shapes(f["gradients"])
    if f["save"]:  # the compiled kernel's are never fewer
        kernel = compiled if f["hidden"].is_cpu else plain
        shapes["exponentials"] = (kernel.count_exponentials(p),)
    return shapes


def _empty_terms(f: Fields) -> list[Tensor]:
    terms = dict(zip(shapes := _term_shapes(f), _empty(f, *shapes.values()), strict=True))
    return [each.long() if name == "kept_ids" else each for name, each in terms.items()]


def _run_forward(f: Fields) -> list[Tensor]:
    p, shapes = problem_of(f), _term_shapes(f)
    terms = for_problem(p).forward(p, f["gradients"], f["save"])._asdict()
    if f["save"] and (spare := shapes["exponentials"][0] - len(terms["exponentials"])):
        terms["exponentials"] = F.pad(terms["exponentials"], (0, spare))
    found = [terms[name].contiguous() for name in shapes]
    return [each.clone() if each.storage_offset() else each for each in found]


def _run_backward(f: Fields) -> list[Tensor]:
    p, grads = problem_of(f), (f["grad_log_sum"], f["grad_logits"])
    return list(for_problem(p).backward(p, record(Terms, f), *grads, False))


def _run_top(f: Fields) -> list[Tensor]:
    return list(for_problem(p := problem_of(f)).top(p, record(Filter, f), f["k"]))


def _top_shapes(f: Fields) -> list[Tensor]:
    best, log_z = _empty(f, (f["hidden"].shape[0], f["k"]), (f["hidden"].shape[0], 1))
    return [best, best.long(), log_z]


_forward = operator("forward", f"{_PROBLEM}, bool gradients, bool save", _run_forward, _empty_terms)
_backward = operator(
    "backward",
    f"{_PROBLEM}, {_SAVED}, Tensor grad_log_sum, Tensor grad_logits",
    _run_backward,
    lambda f: _empty(f, f["weight"].shape, f["weight"].shape[:1]),
)
_top = operator("top", f"{_PROBLEM}, {_FILTER}, SymInt k", _run_top, _top_shapes)
_rank = operator(
    "rank",
    f"{_PROBLEM}, {_FILTER}",
    lambda f: [for_problem(p := problem_of(f)).rank(p, record(Filter, f))],
    lambda f: [f["target"][:, 0].clone()],
)


def forward(p: Problem, gradients: bool, save: bool) -> Terms:
    fields = {**p.fields(), "gradients": gradients, "save": save}
    return record(Terms, dict(zip(_term_shapes(fields), _forward(fields), strict=True)))


def backward(
    p: Problem, terms: Terms, grad_log_sum: Tensor, grad_logits: Tensor, sparse: bool
) -> list[Tensor]:
    grads = {"grad_log_sum": grad_log_sum, "grad_logits": grad_logits}
    return _backward({**p.fields(), **terms._asdict(), **grads})


def top(p: Problem, filter: Filter, k: int) -> list[Tensor]:
    return _top({**p.fields(), **filter._asdict(), "k": k})


def rank(p: Problem, filter: Filter) -> Tensor:
    return _rank({**p.fields(), **filter._asdict()})[0]
