"""All that is ``Indexed``'s alone, apart from its kernels."""

from .proposal import Indexed
