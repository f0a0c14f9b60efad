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
            class_weight=class_weight,
            label_smoothing=label_smoothing,
            remove_accidental_hits=remove_accidental_hits,
        )
        proposal = LearnedUnigram(num_classes) if proposal is None else proposal
        self._set_up(proposal, bias, device=device, dtype=dtype)

    def forward(self, input: Tensor, target: Tensor, *, exclude: Tensor | None = None) -> Tensor:
        """The loss: an estimate in ``train()``, and the true cross-entropy in ``eval()``.

        Args:
            input: the rows, (..., d).
            target: class ids, (...), or (..., T) for T targets that share a row equally.
            exclude: (..., S), ids that leave each row's softmax, with negative entries for padding.
                A row's target never does.

        Returns:
            A scalar, or (...) with ``reduction="none"``.

        Example:
            >>> head = SampledSoftmax(16, 100_000)
            >>> head(torch.randn(8, 16), torch.randint(100_000, (8,))).shape
            torch.Size([])
        """
        scorer = self._scorer()
        objective = self._objective(exclude)
        if not self.training:
            return _step.exact_loss(input, target, scorer, objective)
        if self.sparse and in_ddp_that_ignores_nothing():  # it would fail later, and not say why
            raise RuntimeError(
                "DistributedDataParallel cannot average this layer's sparse gradients: wrap the"
                " model with sampled_softmax.distributed.data_parallel instead"
            )
        return _step.sampled_loss(input, target, scorer, objective, self.proposal, self._scheme())

    def logits(self, input: Tensor) -> Tensor:
        """All logits, as the loss takes them: after ``normalize``, the temperature and the cap.

        Args:
            input: the rows, (..., d).

        Returns:
            (..., V), with −inf for the excluded classes.

        Example:
            >>> SampledSoftmax(16, 1000).logits(torch.randn(8, 16)).shape
            torch.Size([8, 1000])
        """
        check_features(input, self.in_features)
        return self._scorer().logits(input)

    def log_prob(self, input: Tensor) -> Tensor:
        """Exact log-probabilities of all classes.

        Args:
            input: the rows, (..., d).

        Returns:
            (..., V).

        Example:
            >>> SampledSoftmax(16, 1000).log_prob(torch.randn(16)).exp().sum().round().item()
            1.0
        """
        return self.logits(input).log_softmax(-1)

    def topk(
        self,
        input: Tensor,
        k: int,
        *,
        exclude: Tensor | None = None,
        among: Ids | None = None,
        log_probs: bool = True,
    ) -> torch.return_types.topk:
        """Exact log-probabilities and ids of the k likeliest classes, in bounded memory.

        ``exclude`` and ``among`` filter the answer, and the log-probabilities stay the model's.

        Args:
            input: the rows, (..., d).
            k: how many classes to give for each row.
            exclude: (..., S), ids that each row must not get, with negative entries for padding.
            among: (C,), the ids to choose from.
            log_probs: if False, the values are logits, and only the classes in ``among`` are
                scored. A log-probability needs all V.

        Returns:
            ``values`` and ``indices``, (..., k) each, without a gradient. If fewer than k classes
            remain, the rest are −inf with id −1.

        Example:
            >>> head = SampledSoftmax(16, 1000)
            >>> head.topk(torch.randn(16), 2, among=[7]).indices
            tensor([ 7, -1])
        """
        return ranking.topk(input, self._scorer(), k, exclude, among, log_probs)

    def rank(self, input: Tensor, target: Tensor, *, exclude: Tensor | None = None) -> Tensor:
        """How many other classes score at least as high as the target, so 0 is the best. Exact.

        Args:
            input: the rows, (..., d).
            target: class ids, (...).
            exclude: (..., S), ids that are not counted, with negative entries for padding.

        Returns:
            (...), integers. An ignored target gets ``num_classes``.

        Example:
            >>> head, input = SampledSoftmax(16, 1000), torch.randn(16)
            >>> head.rank(input, head.topk(input, 1).indices[0])
            tensor(0)
        """
        return ranking.rank(input, target, self._scorer(), exclude, self.ignore_index)

    @torch.inference_mode(False)
    @torch.no_grad()
    def resize(self, num_classes: int, optimizer: torch.optim.Optimizer | None = None) -> None:
        """Add classes at the end, or drop the last ones, in place.

        The parameters stay the same objects, so ties hold. A new class starts at the mean of the
        weight's rows and of the bias, with a class weight of 1, and is drawn as often as an average
        one.

        Args:
            num_classes: the new V.
            optimizer: the one that trains this layer. Its state is resized too.

        Example:
            >>> head = SampledSoftmax(16, 1000)
            >>> head.resize(1200)
            >>> head.weight.shape
            torch.Size([1200, 16])
        """
        check_count("num_classes", num_classes)
        excluded = self._scorer().excluded
        params = list(self.parameters(recurse=False))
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
        self.num_classes = num_classes
        self._excluded = left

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

        Args:
            linear: the model's output layer.
            num_samples, options: ``SampledSoftmax``'s. Those that are not given are its defaults,
                or those of ``linear``'s ``patch``.

        Returns:
            The new layer.

        Example:
            >>> linear = nn.Linear(16, 1000)
            >>> SampledSoftmax.from_linear(linear, 64).weight is linear.weight
            True
        """
        check_linear(linear)
        for name in ("bias", "device", "dtype"):
            if name in options:
                raise TypeError(f"from_linear takes {name} from linear, so it cannot be given")
        options |= {"bias": linear.bias is not None, "device": "meta"}
        if num_samples is not None:
            options["num_samples"] = num_samples
        head = cls(linear.in_features, linear.out_features, **options_of_patch(linear) | options)
        head.weight = linear.weight
        head.bias = linear.bias
        head._source = Source(linear)
        return head.train(linear.training)

    def to_linear(self) -> nn.Linear:
        """An ``nn.Linear`` that shares the parameters. Its output is only h·w + b.

        Returns:
            The ``nn.Linear``. A warning names each scoring option that it lacks.

        Example:
            >>> SampledSoftmax(16, 1000).to_linear()
            Linear(in_features=16, out_features=1000, bias=True)
        """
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
