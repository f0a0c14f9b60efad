"""For other libraries: TensorFlow's sampled softmax, and sparse gradients in trainers."""

import contextlib
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from . import _kernels, _loss, _sampling
from ._batch import Batch
from ._checks import check_count, check_range, class_ids
from ._proposals import LogUniform
from ._sampling import Candidates, standardised
from ._scorer import as_scorer
from ._trainers import clip_sparse_gradients_in

__all__ = ["clip_sparse_gradients_in", "sampled_softmax_loss"]


def sampled_softmax_loss(
    weights: Tensor | Sequence[Tensor],
    biases: Tensor,
    labels: Tensor,
    inputs: Tensor,
    num_sampled: int,
    num_classes: int,
    num_true: int = 1,
    sampled_values: tuple[Tensor, Tensor, Tensor] | None = None,
    remove_accidental_hits: bool = True,
    seed: int | None = None,
) -> Tensor:
    """``tf.nn.sampled_softmax_loss``: the loss of each row, (N,). Gradients are dense.

    Args:
        weights: (num_classes, d), or shards to be joined along the classes.
        biases: (num_classes,).
        labels: (N, num_true). A label that is repeated in a row counts each time.
        inputs: (N, d).
        sampled_values: candidates (num_sampled,), the labels' expected counts (N, num_true) and
            the candidates' (num_sampled,). By default they are drawn log-uniformly and without
            repeats, which needs ids sorted by falling frequency.
        remove_accidental_hits: drop candidates that equal one of the row's labels. As in
            TensorFlow, of a candidate that is repeated only the last copy is dropped.
        seed: starts a stream of draws that all calls with this seed continue, as in TensorFlow,
            so a training loop gets new candidates at each step and a new process the same ones.
            None draws from torch's global generator.

    Example:
        >>> given = torch.tensor([1, 3]), torch.tensor([[0.2]]), torch.tensor([0.4, 0.8])
        >>> weights, biases, inputs = torch.zeros(4, 2), torch.zeros(4), torch.zeros(1, 2)
        >>> sampled_softmax_loss(weights, biases, torch.tensor([[0]]), inputs, 2, 4, 1, given).exp()
        tensor([1.7500])
    """
    scorer = as_scorer(
        weights if isinstance(weights, Tensor) else torch.cat(list(weights)), biases, 1
    )
    check_count("num_sampled", num_sampled)
    check_count("num_true", num_true)
    if inputs.dim() != 2 or scorer.weight.shape != (num_classes, inputs.shape[1]):
        shapes = f"{tuple(scorer.weight.shape)} and {tuple(inputs.shape)}"
        raise ValueError(f"weights and inputs must be ({num_classes}, d) and (N, d), got {shapes}")
    if labels.shape != (len(inputs), num_true):
        raise ValueError(f"labels must be {(len(inputs), num_true)}, got {tuple(labels.shape)}")
    labels = class_ids("labels", labels)
    check_range("labels", labels, num_classes)
    batch = Batch(inputs, labels, torch.ones_like(labels, dtype=torch.bool))

    if sampled_values is None:
        if num_sampled > num_classes:
            raise ValueError(f"num_sampled must be at most {num_classes}, got {num_sampled}")
        given = _draw(batch, num_sampled, num_classes, seed)
    else:
        ids, of_labels, of_ids = (torch.as_tensor(x, device=inputs.device) for x in sampled_values)
        if ids.shape != (num_sampled,):
            raise ValueError(f"sampled_values must hold {num_sampled} ids, got {tuple(ids.shape)}")
        given = Candidates(ids, of_ids, of_labels)

    candidates = standardised(given, batch, scorer)
    problem = _loss.as_problem(batch, scorer, candidates, _loss.ESTIMATORS["logq"])
    log_rest, own = _kernels.terms(problem, sparse=False)  # log_rest leaves out every hit
    assert candidates.target_expected_counts is not None
    corrections = candidates.target_expected_counts.log()
    if remove_accidental_hits:  # of a repeated hit, TensorFlow removes only the last copy
        ids, expected, *_ = given
        staying = expected.where(_has_later_copy(ids), torch.inf)
        candidates = standardised(Candidates(ids, staying), batch, None)
    hits = own + (corrections + _loss.log_times_drawn(candidates, batch)).to(own.dtype)
    return torch.cat([log_rest, own, _loss.distinct(hits, batch)], 1).logsumexp(1) - own.mean(1)


def _has_later_copy(ids: Tensor) -> Tensor:
    ordered, moved = ids.sort(stable=True)
    repeats = ordered.diff(append=ordered[..., -1:] + 1) == 0
    return torch.empty_like(repeats).scatter_(-1, moved, repeats)


_STREAMS: dict[int, torch.Generator] = {}


@functools.lru_cache(maxsize=4)
def _log_uniform(num_classes: int) -> LogUniform:
    return LogUniform(num_classes)


def _draw(batch: Batch, m: int, num_classes: int, seed: int | None) -> Candidates:
    device = batch.hidden.device
    with contextlib.ExitStack() as stack:
        if seed is not None:
            others = [] if device.type == "cpu" else [device]
            stack.enter_context(torch.random.fork_rng(others, device_type=device.type))
            stream = _STREAMS.setdefault(seed, torch.Generator().manual_seed(seed))
            next_seed = int(torch.randint(1 << 62, (), generator=stream, device="cpu"))
            source = torch.get_device_module(device) if others else torch.default_generator
            source.manual_seed(next_seed)
        return Candidates(*_sampling.draw(_log_uniform(num_classes), batch, m, "unique", 1)[:3])
