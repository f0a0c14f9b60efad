"""``functional.divergence``, against torch in float64 and against TRL's function."""

import math

import pytest
import torch
import torch.nn.functional as F
from layers import tiles_of
from reference import assert_mean
from torch.testing import assert_close

from sampled_softmax._kernels.tiled.products import has_wide_products
from sampled_softmax.functional import divergence

pytestmark = pytest.mark.usefixtures("kernel")
BETAS = [0.0, 1.0, 0.3]
SCORING = {"temperature": 2.0, "scale": 0.5, "softcap": 3.0, "teacher_scale": 1.5}
SCORING |= {"teacher_softcap": 8.0}


def models(rows=(2, 3), classes=150, bias=True):
    student = [torch.randn(*rows, 5), torch.randn(classes, 5), torch.randn(classes)]
    teacher = [torch.randn(*rows, 7), torch.randn(classes, 7), torch.randn(classes)]
    return [[each.requires_grad_() for each in model[: 2 + bias]] for model in (student, teacher)]


def ours(student, teacher, **options):
    if len(student) == 3:
        options |= {"bias": student[2], "teacher_bias": teacher[2]}
    return divergence(*student[:2], *teacher[:2], **options)


def true(student, teacher, beta=0.0, temperature=1.0, **scoring):
    def log_probs(model, prefix):
        logits = F.linear(*(each.double() for each in model)) * scoring.get(prefix + "scale", 1)
        if cap := scoring.get(prefix + "softcap"):
            logits = cap * torch.tanh(logits / cap)
        return (logits / temperature).log_softmax(-1)

    def kl(a, b):
        return F.kl_div(b, a, reduction="none", log_target=True).sum(-1)

    p, q = log_probs(student, ""), log_probs(teacher, "teacher_").detach()
    if beta in (0, 1):
        return kl(p, q) if beta else kl(q, p)
    m = torch.logaddexp(p + math.log(1 - beta), q + math.log(beta))
    return beta * kl(q, m) + (1 - beta) * kl(p, m)


def gradient(values, student):
    weights = torch.linspace(-1, 2, values.numel(), dtype=values.dtype).view(values.shape)
    return torch.cat([x.flatten() for x in torch.autograd.grad(values, student, weights)])


@pytest.mark.parametrize("beta", BETAS)
@pytest.mark.parametrize("scoring", [{}, SCORING], ids=["plain", "capped"])
@pytest.mark.parametrize(
    "classes, bias, tile", [(150, True, None), (64, False, 128), (1, True, None)]
)
def test_values_and_exact_gradients(beta, scoring, classes, bias, tile):
    student, teacher = models(classes=classes, bias=bias)
    with tiles_of(tile):
        found = ours(student, teacher, beta=beta, **scoring)
        found.sum().backward(retain_graph=True)
        of_found = gradient(found, student)
    expected = true(student, teacher, beta, **scoring)
    assert_close(found, expected.float(), rtol=2e-5, atol=1e-6)
    assert_close(of_found, gradient(expected, student), rtol=1e-4, atol=2e-5)
    assert all(each.grad is None for each in teacher)


@pytest.mark.parametrize("beta", BETAS)
@pytest.mark.parametrize("distance", [1e-2, 1e-4])
def test_the_value_keeps_its_digits_near_the_teacher(beta, distance):
    input, weight, bias = torch.randn(4, 5), torch.randn(300, 5), torch.randn(300)
    teacher = [input, weight + distance * torch.randn(300, 5), bias]
    found, expected = (f([input, weight, bias], teacher, beta=beta) for f in (ours, true))
    assert expected.max() < 10 * distance**2
    assert_close(found.double(), expected, rtol=1e-6 / distance, atol=0)
    assert not ours(teacher, teacher, beta=beta).any()


@pytest.mark.parametrize("beta", BETAS)
@pytest.mark.parametrize("scoring", [{}, SCORING], ids=["plain", "capped"])
def test_with_many_points_a_thinned_gradient_is_the_true_one(beta, scoring):
    student, teacher = models(rows=(3,), classes=70)
    with tiles_of(200):
        found = ours(student, teacher, beta=beta, gradient_samples=1000, **scoring)
    expected = true(student, teacher, beta, **scoring)
    assert_close(found, expected.float(), rtol=2e-5, atol=1e-6)
    truth = gradient(expected, student)
    assert 0 < (gradient(found, student) - truth).norm() < 0.035 * truth.norm()


@pytest.mark.long
@pytest.mark.parametrize("beta", BETAS)
@pytest.mark.parametrize("k", [1, 6])
def test_a_thinned_gradient_is_unbiased_and_sums_to_zero(beta, k):
    student, teacher = models(rows=(2,), classes=9)
    student, teacher = ([0.4 * x.detach().requires_grad_() for x in m] for m in (student, teacher))
    options = {"beta": beta, "gradient_samples": k}
    draws = torch.stack([gradient(ours(student, teacher, **options), student) for _ in range(400)])
    is_drawn = draws.std(0) > 0
    assert is_drawn.float().mean() > 0.8 and draws[:, -9:].sum(1).abs().max() < 1e-5
    assert_mean(draws[:, is_drawn], gradient(true(student, teacher, beta), student)[is_drawn])


@pytest.mark.long
@pytest.mark.parametrize("beta", BETAS)
@pytest.mark.parametrize("distance", [0.5, 1e-3])
def test_its_relative_error_stays_small_as_the_student_nears_its_teacher(beta, distance):
    student = [
        torch.randn(32, 16).requires_grad_(),
        (torch.randn(20_000, 16) * 0.7).requires_grad_(),
    ]
    teacher = [student[0] + distance * torch.randn(32, 16), student[1]]
    truth = gradient(true(student, teacher, beta), student)
    error = gradient(ours(student, teacher, beta=beta, gradient_samples=256), student) - truth
    assert error.square().sum() < 0.05 * truth.square().sum()


@pytest.mark.cpu
@pytest.mark.parametrize("beta", BETAS)
def test_it_agrees_with_trl(beta):
    theirs = pytest.importorskip("trl.kernels.chunked_divergence").ChunkedDivergenceFunction
    student, teacher = models(rows=(6,))
    expected, _ = theirs.apply(*student, *teacher, beta, 2.0, 0.5, 3.0, 1.5, 8.0)
    found = ours(student, teacher, beta=beta, **SCORING)
    assert_close(found, expected, rtol=1e-4, atol=1e-6)
    assert_close(gradient(found, student), gradient(expected, student), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("k", [None, 500])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_other_dtypes(dtype, k):
    student, teacher = ([x.to(dtype) for x in model] for model in models())
    found, expected = ours(student, teacher, gradient_samples=k), true(student, teacher)
    assert found.dtype == torch.promote_types(dtype, torch.float32)
    is_rounded = not (found.is_cpu or has_wide_products(found))
    tolerance = 1e-12 if dtype == torch.float64 else 0.02 if is_rounded else 1e-4
    assert_close(found.double(), expected, rtol=tolerance, atol=0)
    truth = gradient(expected, student).double()
    assert (gradient(found, student) - truth).norm() < 0.03 * truth.norm()


@pytest.mark.parametrize("beta", BETAS)
@pytest.mark.parametrize("k", [None, 8])
def test_impossible_classes_no_rows_and_nan(beta, k):
    student, teacher = models(rows=(3,), classes=40)
    expected = true(*([h, w[2:], b[2:]] for h, w, b in (student, teacher)), beta)
    student[2].data[:2] = teacher[2].data[:2] = -math.inf
    options = {"beta": beta, "gradient_samples": k}
    found = ours(student, teacher, **options)
    assert_close(found, expected.float(), rtol=2e-5, atol=1e-6)
    assert gradient(found, student).isfinite().all()

    student[0].data[1] = math.nan
    found = ours(student, teacher, **options)
    assert found.isnan().tolist() == [False, True, False] and gradient(found, student).isnan().any()

    student, teacher = models(rows=(0,))
    assert not gradient(ours(student, teacher, **options), student).any()


def test_bad_arguments_are_named():
    (input, weight), (teacher_input, teacher_weight) = models(bias=False)
    with pytest.raises(ValueError, match=r"vocabularies differ in size.* 150 .* 149"):
        divergence(input, weight, teacher_input, teacher_weight[1:])
    with pytest.raises(ValueError, match="the same rows"):
        divergence(input, weight, teacher_input[0], teacher_weight)
    for name, value in {"beta": 2, "scale": 0, "temperature": -1, "gradient_samples": 0}.items():
        with pytest.raises(ValueError, match=name):
            divergence(input, weight, teacher_input, teacher_weight, **{name: value})
