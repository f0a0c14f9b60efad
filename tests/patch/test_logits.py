"""A patched layer's logits, against those of a twin that is not patched."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from layers import device_type
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from twins import D, Doubled, V, as_it_is, loss_of, outcome, target_for, twins

pytestmark = pytest.mark.filterwarnings("error:sampled_softmax.patch")


def in_place(logits, extra):
    logits /= 0.7
    logits += extra
    logits.tanh_()
    return loss_of(logits * 3)


def padded(logits, fill=-math.inf):
    logits[..., 8:] = fill
    return logits


MASK = torch.tensor([[True, False, True], [False, True, True]])
PADDING = torch.arange(V) >= 8
WEIGHT = torch.linspace(0.1, 2, V)
SAMPLED = {
    "plain": lambda x, _: loss_of(x),
    "module": lambda x, _: nn.CrossEntropyLoss()(x.flatten(0, 1), target_for(x.flatten(0, 1))),
    "options": lambda x, _: loss_of(x, weight=WEIGHT, label_smoothing=0.2, reduction="sum"),
    "weighted mean": lambda x, _: loss_of(x, weight=WEIGHT),
    "ignore_index": lambda x, _: F.cross_entropy(x[0], torch.tensor([0, 4, 0]), ignore_index=0),
    "all ignored": lambda x, _: F.cross_entropy(x[0], torch.full((3,), -100), reduction="sum"),
    "one row": lambda x, _: F.cross_entropy(x[1, 2], torch.tensor(4)),
    "casts": lambda x, _: loss_of(x.float().to(device_type()).double().type_as(torch.zeros(1))),
    "in float64": lambda x, _: loss_of(x.to(torch.float64)),
    "shift": lambda x, _: loss_of(x[..., :-1, :].contiguous().view(-1, x.size(-1))),
    "mask": lambda x, _: loss_of(x[MASK]),
    "ids": lambda x, _: loss_of(x[torch.tensor([1, 1, 0]), [2, 2, 0], :V]),
    "transposed": lambda x, _: as_it_is(x.transpose(1, 2), reduction="none"),
    "permuted": lambda x, _: as_it_is(x[:, None].permute(2, 3, 0, 1).flatten(2), reduction="none"),
    "moved": lambda x, _: as_it_is(torch.movedim(x, -1, 1)[:, :, 1:]),
    "chunks": lambda x, _: sum(loss_of(each) for each in x.split(2, dim=1)),
    "scale": lambda x, _: loss_of(0.3 * x / 2),
    "numpy's scale": lambda x, _: loss_of(x / np.sqrt(8) * np.float32(2)),
    "negative scale": lambda x, _: loss_of(x * -2.0),
    "learned scale": lambda x, extra: loss_of(x / extra[0].exp() * extra[1:2]),
    "cap": lambda x, _: loss_of(torch.tanh(x / 0.5) * 2.5),
    "bias": lambda x, extra: loss_of(extra[None] + x * 2 - extra.square() + 1),
    "bias along another dimension": lambda x, extra: as_it_is(x.mT + extra[:, None]),
    "in place": in_place,
    "log_softmax": lambda x, _: F.nll_loss(F.log_softmax(x, -1).view(-1, V), torch.arange(6)),
    "is_contiguous": lambda x, _: loss_of(x) + x.is_contiguous() + 2 * x[:, 1:].is_contiguous(),
    "checkpointed": lambda x, _: checkpoint(loss_of, x, use_reentrant=False),
    "a padded table": lambda x, _: loss_of(x[..., :8], weight=WEIGHT[:8], label_smoothing=0.1),
    "without class 0": lambda x, extra: as_it_is((x[0][:, 1:] + extra[1:]).contiguous()),
    "narrowed": lambda x, _: loss_of(x.narrow(-1, 2, 8).float()),
    "masked_fill": lambda x, _: loss_of(x.masked_fill(PADDING, -math.inf) / 2),
    "masked_fill_": lambda x, _: loss_of(x.masked_fill_(PADDING, torch.finfo(x.dtype).min)),
    "assignment": lambda x, _: loss_of(padded(x)),
    "a cap, then a mask": lambda x, _: loss_of(padded(2 * torch.tanh(x / 2), -1e4)),
    "a mask, then a cap": lambda x, _: loss_of(2 * torch.tanh(padded(x) / 2)),
    "a cap by sigmoid": lambda x, _: loss_of(23 * torch.sigmoid((x + 5) / 7.5)),
    "a negated cap": lambda x, _: loss_of(-x.tanh() + 1),
    "log_softmax twice": lambda x, _: loss_of(x.log_softmax(2, torch.float64)),
}


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("name", SAMPLED)
def test_no_logits_are_made_for_what_people_write(name, bias):
    ours, theirs = (outcome(linear, SAMPLED[name]) for linear in twins(bias=bias))
    assert_close(ours[0], theirs[0], rtol=1e-4, atol=1e-5)
    assert not ours[1]


@pytest.mark.parametrize("name", SAMPLED)
def test_those_losses_are_sampled(name):
    ours, theirs = (outcome(linear, SAMPLED[name]) for linear in twins(num_samples=3))
    assert not ours[1] and ours[0][0].isfinite().all()
    is_exact = name == "all ignored" or ours[0][0].dim() > 0
    assert torch.allclose(ours[0][0], theirs[0][0]) == is_exact


def written_through_a_view(logits, _):
    before, view = logits * 2, logits.view(-1, V)
    logits[0, 1, 3] = -4.0
    return loss_of(view) + loss_of(before)


def scaled_under_a_view(logits, _):
    view = logits[0]
    logits *= 2
    return loss_of(view)


def hooked(logits, _):
    logits.register_hook(lambda grad: 3 * grad)
    return loss_of(logits)


def read_without_gradients(logits, _):
    with torch.no_grad():
        best = logits.amax()
    return loss_of(logits) * best


OTHERS = {
    "cumsum": lambda x, _: x.softmax(-1).cumsum(-1),
    "cat": lambda x, _: torch.cat([x, x]),
    "__getitem__": lambda x, _: x[..., ::2].sum(),
    "view": lambda x, _: x.view(V, 6).sum(0),
    "add": lambda x, extra: loss_of(x + extra[:3, None] * extra),
    "mul": lambda x, extra: loss_of(x * extra),
    "log_softmax": lambda x, _: loss_of(x.log_softmax(1)),
    "nll_loss": lambda x, _: F.nll_loss(x[0], torch.arange(3)),
    "cross_entropy": lambda x, _: F.cross_entropy(x[0], torch.full((3, V), 1 / V)),
    "numpy": lambda x, _: torch.tensor(x.detach().cpu().numpy()),
    "masked_fill": lambda x, _: loss_of(x.masked_fill(PADDING, -3.0)),
    "cross_entropy, of a masked class": lambda x, _: loss_of(x.masked_fill(~PADDING, -1e4)),
    "argmax, of all values": lambda x, _: x.argmax(),
    "sum, of two rows that both learn": lambda x, _: (x[0].softmax(-1) * x[1]).sum(-1),
    "add, to logits without a gradient": lambda x, extra: loss_of(x.detach() + extra),
    "tolist": lambda x, _: torch.tensor(x.tolist()),
    "__repr__": lambda x, _: torch.tensor(float(len(repr(x)))),
    "__setitem__": written_through_a_view,
    "mul_": scaled_under_a_view,
    "register_hook": hooked,
    "amax": read_without_gradients,
    "logsumexp": lambda x, _: loss_of(x) + x.logsumexp(1).square().mean(),
    "norm": lambda x, _: checkpoint(torch.norm, x, use_reentrant=False),
    "sum, reentrant": lambda x, _: checkpoint(torch.sum, x, use_reentrant=True),
    "square, in a Function": lambda x, extra: loss_of(Doubled.apply(x * 2 + extra, "read")),
    "reshape, of a Function's sum": lambda x, _: loss_of(Doubled.apply(x, "new")),
    "clone, of a Function's copy": lambda x, _: loss_of(Doubled.apply(x, "copy").clone()),
    "reshape, of a Function's copy": lambda x, _: loss_of(Doubled.apply(x, "copy")),
    "view, by a Function": lambda x, _: loss_of(Doubled.apply(x[0], "same")),
}


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_use_is_the_layers_own_and_warns_once(name):
    patched, plain = twins()
    ours, theirs = outcome(patched, OTHERS[name]), outcome(plain, OTHERS[name])
    assert_close(ours[0], theirs[0], rtol=1e-5, atol=1e-6)
    assert len(ours[1]) == 1 and (name.partition(",")[0] in ours[1][0] or "reentrant" in name)
    assert not outcome(patched, OTHERS[name])[1]


def written(x, extra):
    x[..., 0] = 1.0
    return x


def with_operands_that_change(x, extra):
    ids, bias = [0, 0], extra.detach().clone()
    result = x[ids] + bias
    ids.append(0), bias.data.zero_()
    return result


LINKS = [
    *(lambda x, _, dim=dim: x.transpose(dim, -1) for dim in (0, 1)),
    *(lambda x, _, dim=dim: x.log_softmax(dim) for dim in (0, 1, -1)),
    *(lambda x, _, dim=dim: x.unsqueeze(dim) for dim in (0, -1)),
    *(lambda x, _, dim=dim: x.chunk(2, dim)[-1] for dim in (0, -1)),
    *(lambda x, _, shape=shape: x.view(shape) for shape in ((-1, V), (V, -1), (-1,))),
    *(lambda x, _, shape=shape: x.reshape(shape) for shape in ((-1, V), (1, -1, V), (2, V, -1))),
    *(
        lambda x, _, index=index: x[index]
        for index in (0, slice(1, None), (..., slice(1, None)), (slice(None), None), [0, 0])
    ),
    lambda x, _: x[torch.arange(len(x)) % 2 == 0],
    lambda x, _: x[torch.tensor([0]), ..., torch.tensor([0])],
    lambda x, _: x.squeeze(),
    lambda x, _: x.flatten(0, 1),
    lambda x, _: x.contiguous(),
    lambda x, _: x.clone(),
    lambda x, _: x.double(),
    lambda x, _: x.float(),
    lambda x, _: x * 1.5,
    lambda x, _: 2 / (x * x + 1),
    lambda x, _: 1 - x,
    lambda x, _: x / -0.8,
    lambda x, _: x.tanh(),
    lambda x, _: x.mul_(0.5),
    lambda x, _: x.flip(-1),
    lambda x, _: x.detach(),
    lambda x, extra: x + extra,
    lambda x, extra: x.sub_(extra),
    lambda x, extra: x - extra[:, None],
    lambda x, extra: extra[3] * x,
    lambda x, extra: x * extra,
    lambda x, extra: x / extra[: x.shape[-2], None].exp(),
    lambda x, _: x - x.logsumexp(-1, keepdim=True),
    lambda x, _: x.log_softmax(-1) - (2 * x).detach().log_softmax(-1),
    lambda x, _: x * x.flip(0).detach().softmax(-1),
    lambda x, _: x * (x / 2).detach().softmax(-1),
    written,
    lambda x, _: x[..., :9],
    lambda x, _: x.narrow(0, 1, 5),
    lambda x, _: x.masked_fill(PADDING, -1e4),
    lambda x, _: padded(x, -1e4),
    lambda x, _: x.sigmoid(),
    lambda x, _: -x,
    lambda x, _: x + 2,
    lambda x, _: x.softmax(-1),
    lambda x, _: x.log_softmax(-1).exp(),
    lambda x, _: x.softmax(-1) * x,
    lambda x, _: x.log_softmax(-1) * x.softmax(-1),
    lambda x, _: x.clone().detach_(),
    *(lambda x, _, how=how: Doubled.apply(x, how) for how in ("copy", "same", "new", "read")),
    lambda x, _: (x.register_hook(lambda grad: grad if grad is None else 3 * grad), x)[1],
    lambda x, _: checkpoint(torch.clone, x, use_reentrant=x.requires_grad),
    with_operands_that_change,
]
ENDS = [
    loss_of,
    as_it_is,
    lambda x: as_it_is(x, reduction="none", label_smoothing=0.1),
    lambda x: F.nll_loss(x, target_for(x)),
    lambda x: x.square(),
    lambda x: x.logsumexp(-1),
    lambda x: x.sum(-1, keepdim=True),
    lambda x: x.mean((0, 1)),
    lambda x: x.max(-1).values,
    lambda x: x.gather(-1, target_for(x, x.dim() - 1).clamp(min=0)[..., None]),
    lambda x: x[..., [1, 9, 1]],
    lambda x: x.topk(2).values,
    lambda x: x.isfinite().all(-1).float(),
]


@pytest.mark.cpu  # some chains index out of range
@settings(max_examples=600)
@given(
    links=st.lists(st.tuples(st.integers(0, len(LINKS) - 1), st.integers(0, 2)), max_size=6),
    ends=st.lists(
        st.tuples(st.integers(0, len(ENDS) - 1), st.integers(0, 3)), min_size=1, max_size=2
    ),
    shape=st.sampled_from([(2, 3), (V,), (2, V), (1, 1)]),
)
def test_random_chains_of_operations(links, ends, shape):
    """Each link starts from one of the last results. Those that torch refuses are left out."""

    def tried(function, *args):
        try:
            return function(*args)
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            if "patched layer" in str(error):
                assert "Function" in str(error)
                reject()  # the documented limits of an autograd.Function
            return None

    def use(logits, extra):
        made, total = [logits], logits.new_zeros(())
        for link, back in links:
            result = tried(LINKS[link], made[max(0, len(made) - 1 - back // 2)], extra)
            made += [] if result is None else [result]
        for end, back in ends:
            result = tried(ENDS[end], made[max(0, len(made) - 1 - back // 2)])
            total = total if result is None else total + result.nan_to_num(0).sum()
        return total

    torch.manual_seed(0)
    patched, plain = twins()
    theirs = tried(outcome, plain, use, shape)  # a write may spoil what a backward pass needs
    if theirs is not None:
        ours = tried(outcome, patched, use, shape)
        assert len([each for each in ours[1] if "patch" in each]) <= 1
        for found, truth in zip(ours[0], theirs[0], strict=True):
            found, truth = (torch.zeros(()) if x is None else x for x in (found, truth))
            assert (found - truth).abs().max() <= 1e-4 * (1 + truth.abs().max())


CHANGES = {
    "SGD": lambda linear: torch.optim.SGD(linear.parameters(), 0.1).step(),
    "fused AdamW": lambda linear: torch.optim.AdamW(linear.parameters(), fused=True).step(),
    "data": lambda linear: linear.weight.data.add_(1),
    "cast": lambda linear: linear.double(),
}


@pytest.mark.parametrize("use", [loss_of, torch.argmax])
@pytest.mark.parametrize("change", CHANGES)
def test_logits_that_are_read_too_late_are_an_error(change, use):
    linear, input = twins(num_samples=3)[0], torch.randn(6, D)
    logits = linear(input)
    loss_of(logits).backward()
    CHANGES[change](linear)
    assert logits.shape == (6, V) and "never computed" in repr(logits)
    with pytest.raises(RuntimeError, match="too late"):
        use(logits)


@pytest.mark.cpu
def test_the_input_may_change_afterwards():
    (linear, plain), input = twins(), torch.randn(6, D)
    ours, theirs = linear(input), plain(input)
    input.numpy()[3] = 0
    assert_close(loss_of(ours), loss_of(theirs))


@pytest.mark.parametrize(
    "ask",
    [
        lambda _, logits: logits.retain_grad(),
        lambda _, logits: logits.register_hook([].append),
        torch.autograd.grad,
    ],
)
def test_the_logits_gradient_must_be_asked_for_before_the_loss(ask):
    (linear, plain), input = twins(), torch.randn(6, D)
    logits = linear(input)
    with pytest.raises(RuntimeError, match="before the loss"):
        ask(loss_of(logits), logits)
    both = linear(input), plain(input)
    with pytest.warns(UserWarning, match="retain_grad"):
        for logits in both:
            logits.retain_grad()
            loss_of(logits).backward()
    assert_close(both[0].grad, both[1].grad)
    assert_close(*(torch.autograd.grad(loss_of(logits), logits) for logits in both))


def test_logits_that_were_read_in_time_stay():
    (linear, plain), input = twins(), torch.randn(6, D)
    logits = linear(input)
    with pytest.warns(UserWarning, match="argmin"):
        logits.argmin()
    linear.weight.data.zero_()
    assert_close(logits + 0, plain(input))


def entropy(logits):
    return logits.logsumexp(-1) - (logits.softmax(-1) * logits).sum(-1)


WRITES = {
    "to a view, as verl does": (lambda x: x.squeeze(0), lambda x, _: x.div_(0.7)),
    "to the logits": (lambda x: x, lambda x, _: x.div_(0.7)),
    "three": (lambda x: x, lambda x, extra: x.mul_(extra[0]).add_(extra).tanh_()),
}


@pytest.mark.parametrize("name", WRITES)
def test_a_reentrant_checkpoint_after_a_write(name):
    def use(logits, extra):
        view, write = WRITES[name]
        write(logits := view(logits), extra)
        return loss_of(logits) + checkpoint(entropy, logits[..., 1:, :], use_reentrant=True).sum()

    assert_close(*(outcome(linear, use, shape=(1, 6))[0] for linear in twins()))


def test_a_write_after_a_function_is_an_error():
    logits = twins()[0](torch.randn(6, D))
    with pytest.warns(UserWarning), pytest.raises(RuntimeError, match="written in place"):
        squares = Doubled.apply(logits, "read")
        logits.mul_(2)
        squares.sum().backward()


@pytest.mark.parametrize("made_inside", [True, False])
def test_logits_keep_the_autocast_that_they_were_made_in(made_inside):
    def results(linear):
        with torch.autocast(device_type(), torch.bfloat16, enabled=made_inside):
            first, second = linear(input), linear(input)
        with torch.autocast(device_type(), torch.bfloat16, enabled=not made_inside):
            return first.square(), loss_of(second)

    input, (patched, plain) = torch.randn(6, D), twins()
    with pytest.warns(UserWarning, match="square"):
        (squares, loss), (true_squares, true_loss) = results(patched), results(plain)
    assert_close(squares, true_squares, rtol=0, atol=0)
    assert_close(loss, true_loss, rtol=0.02, atol=0)


@pytest.mark.parametrize("reentrant", [True, False])
def test_checkpointing_the_layer_with_its_loss(reentrant):
    def gradients(call):
        torch.manual_seed(0)
        linear, input = twins(num_samples=3)[0], torch.randn(6, D, requires_grad=True)
        for _ in range(1 if reentrant else 3):  # a proposal does not learn during a backward pass
            call(lambda rows: loss_of(linear(rows)), input).backward()
        return input.grad, linear.weight.grad

    again = gradients(lambda *args: checkpoint(*args, use_reentrant=reentrant))
    assert_close(again, gradients(lambda function, input: function(input)))


def test_under_a_transform_it_is_the_layer_itself():
    input, (patched, plain) = torch.randn(6, D), twins()
    with pytest.warns(UserWarning, match="torch.func"):
        ours = torch.func.grad(lambda rows: loss_of(patched(rows)))(input)
    assert_close(ours, torch.func.grad(lambda rows: loss_of(plain(rows)))(input))
