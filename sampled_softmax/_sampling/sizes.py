"""What ``num_samples`` stands for. docs/choosing.md gives the evidence for ``"auto"``."""

import math

from .._core.checks import check_count

GRADIENT_SAMPLES = 32  # k for a sampled loss
EXACT_GRADIENT_SAMPLES = 256  # k for exact values, of which a loss may take differences
THINNED_FROM = 8192  # samples. Below that, thinning saves little, and costs a recommender quality


def count_samples(num_samples: int | str, num_classes: int) -> int:
    """m. "auto" is the power of two nearest to 20·√V, or V if that is over a quarter of it."""
    if not isinstance(num_samples, str):
        check_count("num_samples", num_samples)
        return num_samples
    if num_samples not in ("all", "auto"):
        raise ValueError(
            f"num_samples must be an integer of at least 1, 'auto' or 'all', got {num_samples!r}"
        )
    m = max(4096, 1 << round(math.log2(20 * math.sqrt(max(1, num_classes)))))
    return m if num_samples == "auto" and 4 * m <= num_classes else num_classes


def count_kept(gradient_samples: int | None, num_samples: object, num_classes: int) -> int | None:
    """k."""
    if gradient_samples is None and isinstance(num_samples, str) and num_samples == "auto":
        return GRADIENT_SAMPLES if count_samples("auto", num_classes) >= THINNED_FROM else None
    return gradient_samples
