"""TensorFlow's sampled softmax, with its arguments and its results."""

import contextlib
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.candidates import Candidates
from .._core.checks import check_count, check_range, class_ids
from .._core.scorer import Scorer, as_scorer
from .._kernels.autograd import log_sums
from .._loss.estimators import ESTIMATORS, as_problem, log_hit_weights, of_distinct_targets
from .._proposals import LogUniform
from .._sampling.given import as_sample
from .._sampling.host import batch_for, sample_for
from .._sampling.sampler import Scheme, sampler_for
from .._torch.private import outside_selective_checkpointing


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
    """``tf.nn.sampled_softmax_loss``, with dense gradients.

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

    Returns:
        The loss of each row, (N,).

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
        given = _draw(batch, scorer, num_sampled, seed)
    else:
        ids, of_labels, of_ids = (torch.as_tensor(x, device=inputs.device) for x in sampled_values)
        if ids.shape != (num_sampled,):
            raise ValueError(f"sampled_values must hold {num_sampled} ids, got {tuple(ids.shape)}")
        given = Candidates(class_ids("sampled_values", ids), of_ids, of_labels)

    sample = as_sample(given, batch, scorer)
    log_sum, logits = log_sums(as_problem(batch, scorer, sample, ESTIMATORS["logq"]), sparse=False)
    assert sample.shared.target_expected_counts is not None
    corrections = sample.shared.target_expected_counts.log()
    # log_sum leaves out every hit. Of a repeated one, TensorFlow removes only the last copy.
    if remove_accidental_hits:
        staying = given.expected_counts.where(_has_later_copy(given.ids), torch.inf)
        sample = as_sample(Candidates(given.ids, staying), batch, None)
    hits = logits + (corrections + log_hit_weights(sample, batch)).to(logits.dtype)
    return torch.cat([log_sum, logits, of_distinct_targets(hits, batch)], 1).logsumexp(
        1
    ) - logits.mean(1)


def _has_later_copy(ids: Tensor) -> Tensor:
    ordered, moved = ids.sort(stable=True)
    repeats = ordered.diff(append=ordered[..., -1:] + 1) == 0
    return torch.empty_like(repeats).scatter_(-1, moved, repeats)


_STREAMS: dict[int, torch.Generator] = {}


@functools.lru_cache(maxsize=4)
def _log_uniform(num_classes: int) -> LogUniform:
    return LogUniform(num_classes)


def _draw(given: Batch, scorer: Scorer, m: int, seed: int | None) -> Candidates:
    proposal = _log_uniform(len(scorer.weight))
    batch = batch_for(proposal, given, scorer)
    device = batch.hidden.device
    with outside_selective_checkpointing(), contextlib.ExitStack() as stack:
        if seed is not None:
            others = [] if device.type == "cpu" else [device]
            stack.enter_context(torch.random.fork_rng(others, device_type=device.type))
            stream = _STREAMS.setdefault(seed, torch.Generator().manual_seed(seed))
            next_seed = int(torch.randint(1 << 62, (), generator=stream, device="cpu"))
            source = torch.get_device_module(device) if others else torch.default_generator
            source.manual_seed(next_seed)
        sampler = sampler_for(proposal, batch, Scheme(m, "unique", 1), None)
        return sample_for(given, sampler.draw(batch)).shared
