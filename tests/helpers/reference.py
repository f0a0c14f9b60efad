"""The losses, slowly and obviously: one row at a time, straight from the formulas."""

import math

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sampled_softmax._sampling.sampler import Scheme, sampler_for
from sampled_softmax.functional import Batch


def row_losses(
    input, weight, bias, target, candidates, estimator, temperature=1.0, keep_hits=False
):
    logits = (input @ weight.T + (0 if bias is None else bias)) / temperature
    ids, expected = torch.atleast_2d(candidates.ids, candidates.expected_counts)
    size = math.ceil(len(input) / len(ids))
    places = range(len(input)) if candidates.order is None else candidates.order.argsort()
    losses = []
    for row, (s, y) in enumerate(zip(logits, target, strict=True)):
        if y < 0:
            losses.append(0 * s.sum())
            continue
        group = places[row] // size
        drawn = s[ids[group]] - expected[group].log().to(s.dtype)
        others = drawn[ids[group] != y]
        if estimator == "importance":
            losses.append(drawn.logsumexp(0) - s[y])
            continue
        own = s[y]
        if estimator == "logq":
            own = own - candidates.target_expected_counts.flatten()[row].log().to(s.dtype)
        losses.append(torch.cat([own[None], drawn if keep_hits else others]).logsumexp(0) - own)
    return torch.stack(losses)


def gradients(loss, *leaves):
    return [grad.to_dense() for grad in torch.autograd.grad(loss, leaves)]


def drawn(proposal, m, sampling, groups, target=None, hidden=None):
    """What a training step would draw, without the proposal learning."""
    target = torch.zeros(groups, dtype=torch.long) if target is None else target
    hidden = torch.zeros(len(target), 1) if hidden is None else hidden
    batch = Batch(hidden, target.clamp(min=0)[:, None], target[:, None] >= 0)
    sample = sampler_for(proposal, batch, Scheme(m, sampling, groups), None).draw(batch)
    return sample.shared if sample.rows is None else sample


def assert_mean(samples, truth, sigmas=4.5):
    """Each column's mean is within a few of its standard errors of the truth."""
    error = samples.std(0) / math.sqrt(len(samples))
    assert ((samples.mean(0) - truth).abs() <= sigmas * error + 1e-9).all()


class OnlyOn(TorchDispatchMode):
    def __init__(self, device):
        super().__init__()
        self.device, self.strays = device, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        tensors = [each for each in tree_leaves(result) if torch.is_tensor(each) and each.dim()]
        self.strays |= {str(func) for each in tensors if each.device.type != self.device}
        return result


def logits_of(head, input):
    """The layer's logits in float64."""
    h, w = input.double(), head.weight.double()
    if head.normalize:
        h, w = h / h.norm(dim=-1, keepdim=True), w / w.norm(dim=1, keepdim=True)
    s = (h @ w.T + (0 if head.bias is None else head.bias)) / head.temperature
    if head.softcap:
        s = head.softcap * torch.tanh(s / head.softcap)
    return s if head.excluded is None else s.index_fill(-1, head.excluded.to(s.device), -math.inf)
