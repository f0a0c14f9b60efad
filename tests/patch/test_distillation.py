"""A patched student and a patched teacher, against the same two unpatched."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from reference import assert_mean
from torch import nn
from torch.testing import assert_close

from sampled_softmax import patch

pytestmark = pytest.mark.filterwarnings("error:sampled_softmax.patch")
V = 40
MASK = torch.tensor([[True, False, True], [False, True, True]])
Y = torch.tensor([[3, 0, 7], [7, 1, 2]])


def hinton(s, t, temperature=2.0):
    soft = F.kl_div(
        F.log_softmax(s / temperature, -1), F.softmax(t / temperature, -1), reduction="batchmean"
    )
    return 0.9 * temperature**2 * soft + 0.1 * F.cross_entropy(s.flatten(0, 1), Y.flatten())


def masked_by_row(s, t):
    pointwise = F.kl_div(s.log_softmax(-1), t.log_softmax(-1), reduction="none", log_target=True)
    return pointwise.masked_fill(~MASK[..., None], 0).sum() / MASK.sum()


def without_padding(s, t):
    is_padding = torch.arange(V) >= 37
    s, t = (each.masked_fill(is_padding, -1e4) for each in (s, t))
    return F.kl_div(s.log_softmax(-1), t.softmax(-1), reduction="sum")


def of_top_classes(s, t):
    probs, ids = t.softmax(-1).topk(5)
    return -(probs * s.log_softmax(-1).gather(-1, ids)).sum(-1)


LOSSES = {
    "kl_div with a temperature and a cross-entropy": hinton,
    "KLDivLoss": lambda s, t: nn.KLDivLoss(reduction="sum")(s.log_softmax(2), t.softmax(2)),
    "kl_div of chosen rows": lambda s, t: F.kl_div(
        s[MASK].float().log_softmax(-1), t[MASK].float().softmax(-1), reduction="batchmean"
    ),
    "kl_div times a mask": lambda s, t: (
        F.kl_div(s.log_softmax(-1), t.softmax(-1), reduction="none").sum(-1) * MASK
    ),
    "kl_div with masked_fill": masked_by_row,
    "reverse kl_div": lambda s, t: F.kl_div(
        t.log_softmax(-1), s.log_softmax(-1), reduction="sum", log_target=True
    ),
    "soft targets": lambda s, t: F.cross_entropy(s.flatten(0, 1), t.flatten(0, 1).softmax(1)),
    "soft targets for each row": lambda s, t: F.cross_entropy(
        s.mT / 3, t.mT.softmax(1), reduction="none"
    ),
    "a product": lambda s, t: -(t.softmax(-1) * s.log_softmax(-1)).sum(-1),
    "a product, shifted and masked": lambda s, t: (
        t[:, :-1].softmax(-1) * s[:, :-1].log_softmax(-1) * MASK[:, 1:, None]
    ).sum(),
    "a difference": lambda s, t: (t.softmax(-1) * (t.log_softmax(-1) - s.log_softmax(-1))).sum(-1),
    "the reverse difference": lambda s, t: (
        s.softmax(-1) * (s.log_softmax(-1) - t.log_softmax(-1))
    ).sum(-1),
    "its own teacher": lambda s, _: (s.softmax(-1).detach() * s).sum(-1),
    "a cap": lambda s, t: hinton(3 * torch.tanh(s / 3), t),
    "a shorter vocabulary": lambda s, t: hinton(s[..., :30], t[..., :30]),
    "masked classes": without_padding,
    "the teacher's top classes": of_top_classes,
}


def models():
    student, teacher = nn.Linear(4, V), nn.Linear(7, V).eval()
    teacher.weight.data.mul_(4)
    return student, teacher


def outcome(student, teacher, loss):
    generator = torch.Generator("cpu").manual_seed(1)
    input, teacher_input = (
        torch.randn(2, 3, width, generator=generator, device="cpu").to(student.weight.device)
        for width in (4, 7)
    )
    with torch.no_grad():
        teacher_logits = teacher(teacher_input)
    value = loss(student(input.requires_grad_()), teacher_logits)
    weights = torch.linspace(0.5, 2, value.numel()).view(value.shape)
    grads = torch.autograd.grad(value, [input, *student.parameters()], weights)
    return value.detach(), torch.cat([each.flatten() for each in grads])


def patched(student, teacher, **options):
    return patch(copy.deepcopy(student), **options), patch(copy.deepcopy(teacher))


@pytest.mark.parametrize("name", LOSSES)
def test_values_and_exact_gradients_need_no_logits(name, kernel):
    plain = models()
    ours = outcome(*patched(*plain), LOSSES[name])
    assert_close(ours, outcome(*plain, LOSSES[name]), rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize(
    "name", ["soft targets", "reverse kl_div", "a cap", "the teacher's top classes"]
)
def test_a_thinned_gradient_is_right_on_average_and_the_value_is_exact(name):
    plain = models()
    value, gradient = outcome(*plain, LOSSES[name])
    ours = patched(*plain, gradient_samples=64)
    values, gradients = zip(*(outcome(*ours, LOSSES[name]) for _ in range(150)), strict=True)
    assert_close(values[0], value)
    gradients = torch.stack(gradients)
    assert_mean(gradients, gradient)
    assert 1e-4 < (gradients - gradient).square().sum(1).mean() / gradient.square().sum() < 0.15


def test_a_teacher_given_as_its_top_classes_needs_no_logits():
    plain, input = nn.Linear(8, 20_000), torch.randn(16, 8)
    ids = torch.randint(20_000, (16, 128))
    probs = torch.randn(16, 128).softmax(1)
    losses = [
        -(probs * each(input).log_softmax(1).gather(1, ids)).sum()
        for each in (patch(copy.deepcopy(plain)), plain)
    ]
    assert_close(*losses)


def test_equal_models_have_a_divergence_of_0_and_no_gradient():
    student, input = nn.Linear(8, 20_000), torch.randn(16, 8)
    student.weight.data.mul_(10)
    student, teacher = patched(student, student)
    with torch.no_grad():
        probs = teacher(input).softmax(1)
    loss = F.kl_div(student(input).log_softmax(1), probs, reduction="batchmean")
    loss.backward()
    assert loss.abs() < 1e-9 and student.weight.grad.abs().max() < 1e-7


OTHERS = {
    "logaddexp": lambda s, t: torch.logaddexp(s.log_softmax(-1), t.log_softmax(-1)).sum(),
    "mse_loss": F.mse_loss,
    "sum": lambda s, t: (t.softmax(-1) * s.masked_fill(torch.arange(V) > 30, -1e4)).sum(),
    "kl_div": lambda s, t: F.kl_div(s.log_softmax(-1), (t + math.pi * t).exp(), reduction="sum"),
}


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_loss_is_torchs_own(name):
    plain = models()
    with pytest.warns(UserWarning, match=name):
        ours = outcome(*patched(*plain), OTHERS[name])
    assert_close(ours, outcome(*plain, OTHERS[name]))


def test_a_teacher_that_is_not_patched_costs_a_warning():
    student, teacher = models()
    with pytest.warns(UserWarning, match="kl_div"):
        ours = outcome(patch(copy.deepcopy(student)), teacher, hinton)
    assert_close(ours, outcome(student, teacher, hinton))
