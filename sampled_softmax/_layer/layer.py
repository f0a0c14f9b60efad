"""The layer for one process."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor, nn

from .. import _step
from .._core import resizing
from .._core.checks import check_count, check_features
from .._core.scorer import Ids, Scorer, excluded_ids
from .._loss import ranking
from .._proposals import LearnedUnigram, Proposal
from .._torch.private import in_ddp_that_ignores_nothing
from .head import Head
from .source import Source, check_linear, options_of_patch


class SampledSoftmax(Head):
    """``nn.Linear`` and cross-entropy in one: sampled in ``train()``, exact in ``eval()``.

    Args:
        in_features: width d of the input.
        num_classes: number of classes V.
        num_samples: candidates m for each row, ``"all"`` for the true loss, or ``"auto"``,
            which chooses m from V, and ``gradient_samples`` too unless that is given.
        gradient_samples: k. Every candidate is scored, so the loss is the same, but only k for each
            row carry the gradient, which is right on average and costs far less. None is all,
            unless ``"auto"`` chooses.
        proposal: where candidates come from. None is ``LearnedUnigram(num_classes)``.
        estimator: how the target enters: ``"logq"``, ``"css"`` or ``"importance"``.
        sampling: ``"stratified"``, ``"bernoulli"``, ``"unique"`` or ``"iid"``.
        groups: how many separate samples a batch gets. None chooses from the batch's size.
        bias: whether the logits have a bias.
        sparse: give ``weight`` and ``bias`` sparse gradients in training, for ``optim.RowAdam``.
        temperature: divides the logits.
        normalize: scale the input and the class vectors to length 1, before the bias and the
            temperature, for cosine logits.
        softcap: c in c·tanh(s / c), which bounds the logits after the temperature.
        excluded: ids with probability 0. They are never drawn, trained or ranked, and are an error
            as targets.
        ignore_index, reduction, label_smoothing: as in ``F.cross_entropy``.
        class_weight: ``F.cross_entropy``'s ``weight``, of shape (V,).
        remove_accidental_hits: whether ``"logq"`` drops candidates equal to the row's target.
            None drops them, except under ``"iid"``, where that would bias frequent classes.

    Shape:
        ``input`` is (..., d). ``target`` is (...), or (..., T) for T targets that share a row
        equally. The loss is a scalar, or (...) with ``reduction="none"``, in float32 or better.

    Example:
        >>> head = SampledSoftmax(16, 10_000)
        >>> input, target = torch.randn(4, 8, 16), torch.randint(10_000, (4, 8))
        >>> head(input, target).backward()
        >>> log_probs, ids = head.topk(input, 5)
        >>> ids.shape
        torch.Size([4, 8, 5])
    """

    _source: Source | None = None

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        num_samples: int | str = "auto",
        *,
        gradient_samples: int | None = None,
        proposal: Proposal | None = None,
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
        class_weight: Tensor | None = None,
        label_smoothing: float = 0.0,
        remove_accidental_hits: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(locals())
        proposal = LearnedUnigram(num_classes) if proposal is None else proposal
        self._set_up(proposal, bias, device=device, dtype=dtype)

    def forward(self, input: Tensor, target: Tensor, *, exclude: Tensor | None = None) -> Tensor:
        """``exclude`` (..., S) has ids that leave each row's softmax, with negative entries for
        padding. A row's target never does."""
        given = input, target, self._scorer(), self._objective(exclude)
        if not self.training:
            return _step.exact_loss(*given)
        if self.sparse and in_ddp_that_ignores_nothing():  # it would fail later, and not say why
            raise RuntimeError(
                "DistributedDataParallel cannot average this layer's sparse gradients: wrap the"
                " model with sampled_softmax.distributed.data_parallel instead"
            )
        return _step.sampled_loss(*given, self.proposal, self._scheme())

    def logits(self, input: Tensor) -> Tensor:
        """All logits, (..., V), as the loss takes them."""
        check_features(input, self.in_features)
        return self._scorer().logits(input)

    def log_prob(self, input: Tensor) -> Tensor:
        """Exact log-probabilities of all classes, (..., V)."""
        return self.logits(input).log_softmax(-1)

    def topk(
        self, input: Tensor, k: int, *, exclude: Tensor | None = None, among: Ids | None = None
    ) -> torch.return_types.topk:
        """Exact log-probabilities and ids of the k likeliest classes, in bounded memory.

        ``exclude`` (..., S) has ids that each row must not get, with negative entries for padding.
        ``among`` (C,) has the ids to choose from. Both filter the answer, and the log-probabilities
        stay the model's. If fewer than k classes remain, the rest are −inf with id −1.
        """
        return ranking.topk(input, self._scorer(), k, exclude, among)

    def rank(self, input: Tensor, target: Tensor, *, exclude: Tensor | None = None) -> Tensor:
        """How many other classes score at least as high as the target, so 0 is the best. Exact.

        Classes in the row's ``exclude`` are not counted. An ignored target gets ``num_classes``.
        """
        return ranking.rank(input, target, self._scorer(), exclude, self.ignore_index)

    @torch.inference_mode(False)
    @torch.no_grad()
    def resize(self, num_classes: int, optimizer: torch.optim.Optimizer | None = None) -> None:
        """Add classes at the end, or drop the last ones, in place.

        The parameters stay the same objects, so ties hold. A new class starts at the mean of the
        weight's rows and of the bias, with a class weight of 1, and is drawn as often as an average
        one. The ``optimizer``'s state is resized too.
        """
        check_count("num_classes", num_classes)
        excluded, params = self._scorer().excluded, list(self.parameters(recurse=False))
        if not all(type(each) is nn.Parameter for each in (self.weight, *params)):
            raise TypeError("resize needs plain parameters, not computed or sharded ones")
        # Whatever can fail comes first, so that a failure changes nothing.
        left = None if excluded is None else excluded[excluded < num_classes]
        left = excluded_ids(left, num_classes)
        states = resizing.resized_states(optimizer, params, num_classes) if optimizer else {}
        tables = [resizing.resized(p, num_classes, resizing.mean_row(p, excluded)) for p in params]
        self.proposal.resize(num_classes)

        for param, table in zip(params, tables, strict=True):
            resizing.replace_data(param, table)
            if optimizer is not None and param in states:
                optimizer.state[param].update(states[param])
        if self.class_weight is not None:
            self.class_weight = resizing.resized(self.class_weight, num_classes, 1)
        self.num_classes, self._excluded = num_classes, left

    def _scorer(self) -> Scorer:
        if self._source is not None:
            self._source.check(self)
        return super()._scorer()

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()  # type: ignore[no-untyped-call]
        return {key: state[key] for key in state if key != "_source"}

    @classmethod
    def from_linear(
        cls, linear: nn.Linear, num_samples: int | str | None = None, **options: Any
    ) -> Self:
        """A layer that shares ``linear``'s parameters, so whatever was tied to them stays tied.

        It starts in ``linear``'s mode, and is no part of the model: make it a submodule, or call
        its ``train()`` and ``eval()`` yourself. Its input is ``linear``'s. If the model's layer
        later gets other parameters, or is replaced by one that has, the next call is an error.

        Options that are not given are the layer's defaults, or those of ``linear``'s ``patch``.
        """
        check_linear(linear)
        if settled := sorted(options.keys() & {"bias", "device", "dtype"}):
            raise TypeError(f"from_linear takes {settled[0]} from linear, so it cannot be given")
        options |= {"bias": linear.bias is not None, "device": "meta"}
        options |= {} if num_samples is None else {"num_samples": num_samples}
        head = cls(linear.in_features, linear.out_features, **options_of_patch(linear) | options)
        head.weight, head.bias = linear.weight, linear.bias
        head._source = Source(linear)
        return head.train(linear.training)

    def to_linear(self) -> nn.Linear:
        """An ``nn.Linear`` that shares the parameters. Its output is only h·w + b."""
        lost = {
            f"temperature: divide its output by {self.temperature}": self.temperature != 1,
            "normalize: give it an input and a weight of unit rows": self.normalize,
            f"softcap: cap its output at {self.softcap}": self.softcap is not None,
            "excluded classes: mask them in its output": self._excluded is not None,
        }
        for message in filter(lost.get, lost):
            warnings.warn(f"nn.Linear has no {message}", stacklevel=2)
        linear = nn.Linear(self.in_features, self.num_classes, bias=False, device="meta")
        linear.weight = self.weight
        linear.register_parameter("bias", self.bias)
        return linear.train(self.training)
