"""The operations as operators, for ``torch.compile``. Each reaches a back end when it is run."""

from collections.abc import Sequence

from torch import Tensor

from .._core.batch import Batch
from .._core.dtypes import sum_dtype
from .._core.operators import Fields, empty_like_layouts, operator, record, schema_of
from .._core.sample import Candidates, RowCandidates, Sample
from .._core.scorer import Scorer
from .._torch.private import constant_when_compiled
from . import dispatch, plain
from .records import Filter, Gradients, Needs, Problem, TermsKernel, Thinning, problem_of

_PROBLEM = ", ".join(
    [
        schema_of(Batch, Scorer, Problem),
        schema_of(Sample, Candidates, RowCandidates, Thinning, optional=True),
    ]
)
# What is saved depends on the back end, so its name keeps apart the graphs in the compiler's cache.
_LOSS = f"{_PROBLEM}, {schema_of(Needs)}, str kernel"


class Terms:
    """Stands for the kernel that will serve the call, and hands back whatever that has saved."""

    reads_table = True

    def __init__(self, needs: Needs) -> None:
        self.needs = needs

    def forward(self, p: Problem) -> tuple[tuple[Tensor, ...], Fields]:
        kernel = _kernel_name(p.batch.hidden.device.type)
        fields = {**p.fields(), **self.needs._asdict(), "kernel": kernel}
        log_sum, target_logits, *saved = _forward(fields)
        return (log_sum, target_logits), {**fields, **{str(i): x for i, x in enumerate(saved)}}

    def backward(self, saved: Fields, grads: Sequence[Tensor]) -> Gradients:
        own = [saved[name] for name in saved if name.isdigit()]
        hidden, weight, bias = _backward({**saved, "saved": own, "grads": list(grads)})
        return Gradients(hidden if self.needs.input else None, weight, bias)


def top(p: Problem, filter: Filter, k: int) -> list[Tensor]:
    return _top({**p.fields(), **filter._asdict(), "k": k})


def rank(p: Problem, filter: Filter) -> Tensor:
    return _rank({**p.fields(), **filter._asdict()})[0]


@constant_when_compiled
def _kernel_name(device: str) -> str:
    return dispatch.kernel(device)


def _kernel(f: Fields) -> tuple[TermsKernel, Problem]:
    return dispatch.first_to_serve(plain.terms, p := problem_of(f), record(Needs, f)), p


def _empty(f: Fields, *shapes: Sequence[int]) -> list[Tensor]:
    return [f["hidden"].new_empty(shape, dtype=sum_dtype(f["dtype"])) for shape in shapes]


def _run_forward(f: Fields) -> list[Tensor]:
    kernel, p = _kernel(f)
    results, saved = kernel.forward(p)
    return [*results, *(saved[name] for name in kernel.layouts(p))]


def _forward_shapes(f: Fields) -> list[Tensor]:
    (kernel, p), (rows, targets) = _kernel(f), f["target"].shape
    saved = empty_like_layouts(f["hidden"], kernel.layouts(p))
    return [*_empty(f, (rows, 1), (rows, targets)), *saved]


def _run_backward(f: Fields) -> list[Tensor]:
    kernel, p = _kernel(f)
    saved = p.fields() | dict(zip(kernel.layouts(p), f["saved"], strict=True))
    return [_empty(f, (0,))[0] if x is None else x for x in kernel.backward(saved, f["grads"])]


def _backward_shapes(f: Fields) -> list[Tensor]:
    needed = {"hidden": f["input"], "weight": f["table"], "bias": f["table"]}
    return _empty(f, *(f[x].shape if needed[x] and f[x] is not None else (0,) for x in needed))


def _top_shapes(f: Fields) -> list[Tensor]:
    best, log_z = _empty(f, (f["hidden"].shape[0], f["k"]), (f["hidden"].shape[0], 1))
    return [best, best.long(), log_z]


_forward = operator("forward", _LOSS, _run_forward, _forward_shapes)
_backward = operator(
    "backward", f"{_LOSS}, Tensor[] saved, Tensor[] grads", _run_backward, _backward_shapes
)
_top = operator(
    "top",
    f"{_PROBLEM}, {schema_of(Filter)}, SymInt k",
    lambda f: list(dispatch.top(problem_of(f), record(Filter, f), f["k"])),
    _top_shapes,
)
_rank = operator(
    "rank",
    f"{_PROBLEM}, {schema_of(Filter)}",
    lambda f: [dispatch.rank(problem_of(f), record(Filter, f))],
    lambda f: [f["target"][:, 0].clone()],
)
