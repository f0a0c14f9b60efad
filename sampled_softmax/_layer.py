"""The layer: it owns the parameters and the proposal, and leaves the work to ``functional``."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor, nn

from . import functional
from ._checks import check_features
from ._head import Head
from ._loss import ranking
from ._proposals import LearnedUnigram, Proposal


class SampledSoftmax(Head):
    """``nn.Linear`` and cross-entropy in one: sampled in ``train()``, exact in ``eval()``.

    Args:
        in_features: width d of the input.
        num_classes: number of classes V.
        num_samples: candidates m for each row.
        proposal: where candidates come from. None is ``LearnedUnigram(num_classes)``.
        estimator: how the target enters: ``"logq"``, ``"css"`` or ``"importance"``.
        sampling: ``"stratified"``, ``"bernoulli"``, ``"unique"`` or ``"iid"``.
        groups: how many separate samples a batch gets. None chooses from the batch's size.
        bias: whether the logits have a bias.
        sparse: give ``weight`` and ``bias`` sparse gradients in training, for ``optim.RowAdam``.
        temperature: divides the logits.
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

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        num_samples: int = 512,
        *,
        proposal: Proposal | None = None,
        estimator: str = "logq",
        sampling: str = "stratified",
        groups: int | None = None,
        bias: bool = True,
        sparse: bool = False,
        temperature: float = 1.0,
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
            estimator=estimator,
            sampling=sampling,
            groups=groups,
            sparse=sparse,
            temperature=temperature,
            ignore_index=ignore_index,
            reduction=reduction,
            class_weight=class_weight,
            label_smoothing=label_smoothing,
            remove_accidental_hits=remove_accidental_hits,
        )
        proposal = LearnedUnigram(num_classes) if proposal is None else proposal
        self._set_up(proposal, bias, device=device, dtype=dtype)

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        weight, bias, temperature = self._classes()
        shared: dict[str, Any] = {
            "bias": bias,
            "temperature": temperature,
            "class_weight": self._class_weight(),
            "label_smoothing": self.label_smoothing,
            "ignore_index": self.ignore_index,
            "reduction": self.reduction,
        }
        if not self.training:
            return functional.exact_cross_entropy(input, weight, target, **shared)
        if self.sparse:
            _refuse_plain_ddp()
        return functional.sampled_cross_entropy(
            input,
            weight,
            target,
            self.proposal,
            num_samples=self.num_samples,
            estimator=self.estimator,
            sampling=self.sampling,
            groups=self.groups,
            remove_accidental_hits=self.remove_accidental_hits,
            sparse=self.sparse,
            **shared,
        )

    def logits(self, input: Tensor) -> Tensor:
        """All logits, (..., V), divided by the temperature."""
        check_features(input, self.in_features)
        return ranking.logits(input, self._classes())

    def log_prob(self, input: Tensor) -> Tensor:
        """Exact log-probabilities of all classes, (..., V)."""
        return self.logits(input).log_softmax(-1)

    def topk(self, input: Tensor, k: int) -> torch.return_types.topk:
        """Exact log-probabilities and ids of the k likeliest classes, in bounded memory."""
        weight, bias, temperature = self._classes()
        return functional.topk(input, weight, k, bias=bias, temperature=temperature)

    @classmethod
    def from_linear(cls, linear: nn.Linear, num_samples: int = 512, **options: Any) -> Self:
        """A layer that shares ``linear``'s parameters, so whatever was tied to them stays tied."""
        if not isinstance(linear, nn.Linear):
            kind = f"{type(linear).__module__}.{type(linear).__qualname__}"
            wraps = isinstance(getattr(linear, "base_layer", None), nn.Linear)
            advice = ", which wraps one with an adapter: merge that into it first" if wraps else ""
            raise TypeError(f"linear must be a torch.nn.Linear, got {kind}{advice}")
        if settled := sorted(options.keys() & {"bias", "device", "dtype"}):
            raise TypeError(f"from_linear takes {settled[0]} from linear, so it cannot be given")
        options |= {"bias": linear.bias is not None, "device": "meta"}
        head = cls(linear.in_features, linear.out_features, num_samples, **options)
        head.weight, head.bias = linear.weight, linear.bias
        return head.train(linear.training)

    def to_linear(self) -> nn.Linear:
        """An ``nn.Linear`` that shares the parameters. It does not divide by the temperature."""
        if self.temperature != 1:
            warnings.warn(
                f"nn.Linear has no temperature: divide its output by {self.temperature}",
                stacklevel=2,
            )
        linear = nn.Linear(self.in_features, self.num_classes, bias=False, device="meta")
        linear.weight = self.weight
        linear.register_parameter("bias", self.bias)
        return linear.train(self.training)


def _refuse_plain_ddp() -> None:
    """DDP would fail in the backward pass, with a message that does not say why."""
    ddp = nn.parallel.DistributedDataParallel._get_active_ddp_module()
    if ddp is not None and not hasattr(ddp.module, "_ddp_params_and_buffers_to_ignore"):
        raise RuntimeError(
            "DistributedDataParallel cannot average this layer's sparse gradients: wrap the model"
            " with sampled_softmax.distributed.data_parallel instead"
        )
