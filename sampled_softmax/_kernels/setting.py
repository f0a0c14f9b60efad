"""The variable that chooses among the back ends."""

import functools
import os

VARIABLE = "SAMPLED_SOFTMAX_KERNEL"
_NAMES = ("avx512", "avx2", "portable", "torch", "triton")


@functools.cache
def forced() -> str:
    """Its value, or an empty string."""
    name = os.environ.get(VARIABLE, "")
    if name and name not in _NAMES:
        raise ValueError(f"{VARIABLE} must be one of {', '.join(_NAMES)}, got {name!r}")
    return name
