"""A batch's targets: checking and counting them."""

from torch import Tensor

from ..._checks import check_range, on_host


def masked_targets(target: Tensor, ignore_index: int, num_classes: int) -> tuple[Tensor, Tensor]:
    """The targets with 0 for padding, and which of them are not padding."""
    valid = target != ignore_index
    target = target * valid
    if on_host(target):  # elsewhere the lookup of the targets' rows fails on the device
        check_range("target", target, num_classes)
    return target, valid


def count_targets(counts: Tensor, target: Tensor, valid: Tensor) -> None:
    counts.scatter_add_(0, target.flatten(), valid.flatten().to(counts.dtype))
