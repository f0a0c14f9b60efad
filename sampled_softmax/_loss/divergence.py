"""The divergence between two models' softmaxes, for each row. ``functional`` makes it public."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.batch import batch_of_rows
from .._core.checks import MOST_DRAWN, check_count, check_features, check_tensor
from .._core.dtypes import matmul_dtype, sum_dtype
from .._core.scorer import Scorer, as_scorer
from .._kernels import autograd
from .._kernels.records import Divergences, Pair, Problem
from .._sampling.sampler import draw_thinning
from .._torch.private import break_graph, uncompiled


class Model(NamedTuple):
    hidden: Tensor  # (N, d)
    scorer: Scorer
    dtype: torch.dtype  # of their product


def divergence(
    input: Tensor,
    weight: Tensor,
    teacher_input: Tensor,
    teacher_weight: Tensor,
    *,
    beta: float = 0.0,
    temperature: float = 1.0,
    bias: Tensor | None = None,
    teacher_bias: Tensor | None = None,
    gradient_samples: int | None = None,
    scale: float = 1.0,
    teacher_scale: float = 1.0,
    softcap: float | None = None,
    teacher_softcap: float | None = None,
) -> Tensor:
    """The exact divergence between a student's softmax and a teacher's, in bounded memory.

    Each model's logits are cap(scale × (h·w + b)) / temperature. The teacher gets no gradient.

    Args:
        input: the student's rows, (..., d).
        weight: its vector for each class, (V, d).
        teacher_input: the teacher's rows, (..., d′). Its width may differ.
        teacher_weight: (V, d′).
        beta: 0 for KL(teacher ‖ student), and 1 for KL(student ‖ teacher). Between them it is the
            generalised Jensen-Shannon divergence, β·KL(teacher ‖ m) + (1 − β)·KL(student ‖ m), with
            m = β·teacher + (1 − β)·student, as in TRL.
        temperature: divides both models' logits. The result is not multiplied by its square.
        bias, teacher_bias: (V,), or None.
        gradient_samples: k. With it, k sampled classes a row stand for the student's gradient,
            which is then unbiased and needs no further product. 256 is usual. Without it the
            gradient is exact, and a step takes three times the products.
        scale, teacher_scale: what the model multiplies its logits by, as Cohere's does.
        softcap, teacher_softcap: c in cap(s) = c·tanh(s / c), as Gemma 2 has.

    Returns:
        One value for each row, (...), in nats, and in float32 or better.

    Example:
        >>> student, teacher = torch.zeros(2, 1), torch.tensor([[0.0], [2.0]])
        >>> divergence(torch.ones(1), student, torch.ones(1), teacher)
        tensor(0.3278)
    """
    student = as_model(input, weight, bias, temperature, scale, softcap)
    teacher = as_model(
        teacher_input, teacher_weight, teacher_bias, temperature, teacher_scale, teacher_softcap
    )
    if input.shape[:-1] != teacher_input.shape[:-1]:
        raise ValueError(
            "input and teacher_input must have the same rows, got shapes"
            f" {tuple(input.shape)} and {tuple(teacher_input.shape)}"
        )
    check_vocabularies(weight, teacher_weight)
    found = divergences(student, teacher, len(weight), beta, gradient_samples)
    return found.values.reshape(input.shape[:-1])


def as_model(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    temperature: float,
    scale: float,
    softcap: float | None,
) -> Model:
    """Its logits are cap(scale × (h·w + b)) / temperature."""
    check_tensor("weight", weight)
    scorer = as_scorer(weight, bias, temperature, softcap=softcap)
    check_features(input, weight.shape[1])
    if isinstance(scale, Tensor) or not 0 < scale < math.inf:
        raise ValueError(f"scale must be a positive, finite number, got {scale!r}")
    scorer = scorer._replace(
        temperature=temperature / scale,
        softcap=None if softcap is None else softcap / temperature,
    )
    return Model(input.reshape(-1, weight.shape[1]), scorer, matmul_dtype(input, weight))


def check_vocabularies(weight: Tensor, teacher_weight: Tensor) -> None:
    if len(weight) != len(teacher_weight):
        raise ValueError(
            f"the vocabularies differ in size: the student has {len(weight):,} classes, and the"
            f" teacher {len(teacher_weight):,}. If one is only padded, cut its last rows off"
        )


def divergences(
    student: Model,
    teacher: Model,
    num_classes: int,
    beta: float,
    gradient_samples: int | None,
    sparse: bool = False,
) -> Divergences:
    """Over each model's first ``num_classes``. The results are (N,)."""
    if torch.compiler.is_compiling():
        break_graph("divergence runs uncompiled: use fullgraph=False")
        return uncompiled(divergences)(
            student, teacher, num_classes, beta, gradient_samples, sparse
        )
    if not 0 <= beta <= 1:
        raise ValueError(f"beta must be in [0, 1], got {beta}")
    if student.hidden.device != teacher.hidden.device:
        devices = f"{student.hidden.device}, but the teacher on {teacher.hidden.device}"
        raise ValueError(f"the student is on {devices}")

    problem = _problem(student)
    if gradient_samples is not None:
        check_count("gradient_samples", gradient_samples, MOST_DRAWN)
        problem = problem._replace(thinning=draw_thinning(problem.batch, gradient_samples))
    pair = Pair(
        student=problem, teacher=_problem(teacher), num_classes=num_classes, beta=float(beta)
    )
    found = autograd.divergence(pair, sparse and gradient_samples is not None)
    return Divergences._make(each[:, 0] for each in found)


def _problem(model: Model) -> Problem:
    return Problem(
        batch=batch_of_rows(model.hidden),
        scorer=model.scorer,
        # A CPU cannot write a half-precision product to float32.
        dtype=sum_dtype(model.dtype) if model.hidden.is_cpu else model.dtype,
        every_row=True,
    )
