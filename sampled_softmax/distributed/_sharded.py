"""A layer whose classes are divided among the ranks."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor, Shard

from .. import _step
from .._core.batch import Batch, as_batch, lists_of, real_rows
from .._core.checks import check_features, check_one_target, check_range
from .._core.scorer import Ids, Scorer, excluded_ids
from .._core.sparsity import expect_sparse_gradients
from .._kernels.autograd import log_sums
from .._layer.head import Head
from .._loss import ranking
from .._loss.estimators import log_normaliser, without_targets
from .._loss.objective import Objective, reduced, shaped
from .._migrations.states import sharded_layer_state
from .._proposals import LearnedUnigram, Proposal
from .._sampling.sampler import Scheme
from .._torch.buffers import ProtectedBuffers
from . import _training
from ._collectives import Group, all_gather, exchange, padded, row_counts


class ShardedSampledSoftmax(Head, ProtectedBuffers):
    """``SampledSoftmax`` for a table that no one machine holds. Rank r owns ``head.classes``.

    Each rank passes its rows and gets their loss. Gradients are those that DDP would give:
    the table's is the mean over the ranks' losses. All ranks must make every call, and every
    backward pass, together. ``state_dict`` holds ``DTensor``s for ``torch.distributed.checkpoint``.

    Args:
        num_samples: candidates for each row, divided equally among the ranks.
        gradient_samples: divided likewise, so each shard has its exact share of a row's gradient.
        proposal: builds a rank's proposal from its number of classes.
        process_group: the ranks that share the table; None for all.

    The other arguments are ``SampledSoftmax``'s. A row has one target.

    Example, in each of the processes that ``torchrun`` starts::

        torch.distributed.init_process_group()
        head = ShardedSampledSoftmax(128, 1_000_000_000, sparse=True)
        head(input, target).backward()  # input is (N, 128), and target (N,)
    """

    _excluded_here: tuple[Tensor | None, Tensor | None] = None, None  # all ids, and the shard's

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        num_samples: int | str = "auto",
        *,
        gradient_samples: int | None = None,
        proposal: Callable[[int], Proposal] = LearnedUnigram,
        estimator: str = "logq",
        sampling: str = "stratified",
        groups: int | None = None,
        bias: bool = True,
        sparse: bool = False,
        temperature: float = 1.0,
        normalize: bool = False,
        softcap: float | None = None,
        excluded: Ids | None = None,
        ignore_index: int = -100,
        reduction: str = "mean",
        process_group: Group = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            in_features=in_features,
            num_classes=num_classes,
            num_samples=num_samples,
            gradient_samples=gradient_samples,
            estimator=estimator,
            sampling=sampling,
            groups=groups,
            sparse=sparse,
            temperature=temperature,
            normalize=normalize,
            softcap=softcap,
            excluded=excluded,
            ignore_index=ignore_index,
            reduction=reduction,
        )
        self._group = process_group
        self._ranks = dist.get_world_size(process_group)
        size = -(-num_classes // self._ranks)  # as DTensor cuts
        if size * (self._ranks - 1) >= num_classes:
            raise ValueError(f"num_classes={num_classes} leaves some of {self._ranks} ranks empty")
        start = size * dist.get_rank(process_group)
        self.classes = range(start, min(start + size, num_classes))
        self._set_up(proposal(len(self.classes)), bias, device=device, dtype=dtype)
        if self.proposal.clusters > 1 or self.proposal._row_samples(self._scheme().num_samples):
            raise ValueError("Adaptive's clusters and Indexed's row candidates cannot be sharded")
        self.register_state_dict_post_hook(_to_shards)  # type: ignore[no-untyped-call]
        self.register_load_state_dict_pre_hook(_from_shards)  # type: ignore[no-untyped-call]
        self._announce()

    def _announce(self) -> None:
        self.register_table("ranks", torch.tensor(self._ranks, device="cpu"))
        _training.watch(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(sharded_layer_state(state))
        self._announce()

    def _rows(self) -> int:
        return len(self.classes)

    def _shard_scorer(self) -> Scorer:
        """Its excluded ids count from the start of the shard."""
        scorer = self._scorer()
        if scorer.excluded is not self._excluded_here[0]:
            with torch.inference_mode(False):  # a backward pass may have to save them
                ids = None if scorer.excluded is None else self._here(scorer.excluded)
                ids = None if ids is None else excluded_ids(ids[ids >= 0], len(self.classes))
            self._excluded_here = scorer.excluded, ids
        return scorer._replace(excluded=self._excluded_here[1])

    def _here(self, ids: Tensor) -> Tensor:
        """The ids' rows in this shard, or −1."""
        rows = ids - self.classes.start
        return rows.where((rows >= 0) & (rows < len(self.classes)), -1)

    def _generator(self) -> torch.Generator | None:
        """Ranks that were seeded alike get different rows."""
        if self.weight.is_meta:
            return None
        seed = int(torch.randint(1 << 62, ())) + self.classes.start
        return torch.Generator(self.weight.device).manual_seed(seed)

    def forward(self, input: Tensor, target: Tensor, *, exclude: Tensor | None = None) -> Tensor:
        """The loss of this rank's rows: an estimate in ``train()``, and exact in ``eval()``.

        Args:
            input: the rows, (..., d).
            target: ids among all V classes, (...).
            exclude: (..., S), as ``SampledSoftmax``'s. All ranks give one, or none does.

        Returns:
            A scalar, or (...) with ``reduction="none"``.

        Example::

            head(input, target).backward()
        """
        check_one_target(input, target)
        local = as_batch(input, target, self._scorer(), self.num_classes, self.ignore_index)
        check_range("target", local.target, self.num_classes)  # no shard would look it up
        hidden, count = self._all_rows(real_rows(local))
        ids = all_gather(padded(local.target.where(local.valid, -1), count, -1), self._group)
        ids = self._here(ids.flatten(0, 1))
        here = ids >= 0
        batch = Batch(hidden, ids * here, here)

        lists = self._all_lists(exclude, input, count)
        scorer = self._shard_scorer()
        objective = self._objective()
        sample = None
        _training.share_overflows(self)
        if self.training:
            objective, scheme = self._share_of(objective)
            sample = _step.draw(self.proposal, batch, scorer, scheme)
        problem = objective.problem(batch, scorer, sample)
        # A row whose target is on another shard needs this one's sum too, and has no hit here.
        problem = problem._replace(
            every_row=True,
            hits=None if problem.hits is None else ids,
            exclude=None if lists is None else without_targets(lists, ids),
        )
        sums = log_sums(problem, self.sparse)
        log_z = log_normaliser(sums, batch, objective.formula())

        # Each row's owner gets every shard's part of Ẑ, and the target's logit from one of them.
        parts = torch.cat([log_z, sums.target_logits.where(here, 0.0)], 1)
        parts = self._to_owners(parts, len(local.hidden))
        losses = (parts[..., 0].logsumexp(0) - parts[..., 1].sum(0)).unsqueeze(1)
        return shaped(reduced(losses, local.valid, None, self.reduction), input, objective)

    def _share_of(self, objective: Objective) -> tuple[Objective, Scheme]:
        """This rank draws its share of the samples, and of the thinning's points."""
        objective.check(self.num_classes)
        if objective.sparse:
            expect_sparse_gradients(self._scorer())
        if objective.gradient_samples is not None:
            points = math.ceil(objective.gradient_samples / self._ranks)
            objective = objective._replace(gradient_samples=points)
        scheme = self._scheme()
        return objective, scheme._replace(num_samples=math.ceil(scheme.num_samples / self._ranks))

    @torch.no_grad()
    def topk(
        self, input: Tensor, k: int, *, exclude: Tensor | None = None, among: Ids | None = None
    ) -> torch.return_types.topk:
        """Exact log-probabilities and ids of the k likeliest classes, for this rank's rows.

        Args:
            input: the rows, (..., d).
            k: how many classes to give for each row.
            exclude: (..., S), as ``SampledSoftmax``'s. All ranks give one, or none does.
            among: (C,), the ids to choose from. All ranks give the same.

        Returns:
            ``values`` and ``indices``, (..., k) each.

        Example::

            log_probs, ids = head.topk(input, 10)
        """
        check_features(input, self.in_features)
        ranking.check_k(k, self.num_classes)
        local = input.reshape(-1, self.in_features)
        rows, count = self._all_rows(local)
        scorer = self._shard_scorer()
        lists = self._all_lists(exclude, input, count)
        choices = ranking.choices_of(among, input, self.num_classes)
        if choices is not None:
            choices = self._here(choices)[self._here(choices) >= 0]
        filter = ranking.as_filter(scorer, lists, choices)
        best, ids, log_z = ranking.top_logits(rows, scorer, filter, min(k, len(self.classes)))
        ids = (ids + self.classes.start).where(ids >= 0, -1)
        best = padded(best.t(), k, -math.inf).t()
        ids = padded(ids.t(), k, -1).t()
        best, ids, log_z = (
            self._to_owners(each, len(local)).transpose(0, 1).flatten(1)
            for each in (best, ids, log_z)
        )
        best, kept = best.topk(k)
        return ranking.as_topk(best - log_z.logsumexp(1, True), ids.gather(1, kept), input)

    def _from_all(self, tensor: Tensor) -> Tensor:
        return all_gather(tensor, self._group)

    def _all_rows(self, hidden: Tensor) -> tuple[Tensor, int]:
        """Every rank's rows, each rank's padded to one count, and that count."""
        count = max(1, *row_counts(hidden, self._group))
        copies = padded(hidden, count).expand(self._ranks, -1, -1)
        return exchange(copies, self._group, self._ranks).flatten(0, 1), count

    def _all_lists(self, exclude: Tensor | None, input: Tensor, count: int) -> Tensor | None:
        """Every rank's ``exclude``, as rows of this shard."""
        if exclude is None:
            return None
        lists = lists_of(exclude, input, self.num_classes)
        if lists is None:
            lists = input.new_empty(input.shape[:-1].numel(), 0, dtype=torch.long)
        lists = padded(lists.t(), max(1, *row_counts(lists.t(), self._group)), -1).t()
        return self._here(all_gather(padded(lists, count, -1), self._group).flatten(0, 1))

    def _to_owners(self, rows: Tensor, count: int) -> Tensor:
        # Dividing the gradient here and multiplying it in _all_rows averages only the table's.
        parts = rows.reshape(self._ranks, -1, rows.shape[1])
        return exchange(parts, self._group, 1 / self._ranks)[:, :count]

    def _shard(self, local: Tensor) -> Tensor:
        """A view of a tensor with a row for each local class as its part of the whole."""
        if isinstance(local, DTensor) or local.shape[:1] != (len(self.classes),):
            return local
        mesh = DeviceMesh.from_group(self._group or dist.group.WORLD, self.weight.device.type)  # type: ignore[arg-type]
        whole = torch.empty(self.num_classes, *local.shape[1:], device="meta")
        return DTensor.from_local(local, mesh, [Shard(0)], shape=whole.shape, stride=whole.stride())


def _to_shards(head: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for key in [key for key in state if key.startswith(prefix)]:
        state[key] = head._shard(state[key])
    state[prefix + "ranks"] = head.ranks.clone()  # a loader fills this dict in place


def _from_shards(head: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for key in [key for key in state if key.startswith(prefix)]:
        if isinstance(state[key], DTensor):
            state[key] = state[key].to_local()
    ranks = int(state.get(prefix + "ranks", head._ranks))
    probs = prefix + "proposal.probs"
    state[prefix + "ranks"] = torch.tensor(head._ranks, device=head.ranks.device)
    if ranks != head._ranks and probs in state:  # q sums to 1 over each shard
        state[probs] = state[probs] / state[probs].sum()
