"""The layer: it owns the parameters and the proposal, and leaves the work to ``_step``."""

from .layer import SampledSoftmax
