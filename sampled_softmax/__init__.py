"""A sampled softmax output layer for PyTorch."""

import sys as _sys

from . import _proposals, compat, diagnostics, functional, montecarlo, optim
from ._kernels import kernel
from ._layer import SampledSoftmax
from ._proposals import Adaptive, Indexed, LearnedUnigram, LogUniform, Proposal, Uniform, Unigram

_sys.modules[f"{__name__}._adaptive"] = _proposals  # where the first release's pickles look for it

__all__ = [
    "Adaptive",
    "Indexed",
    "LearnedUnigram",
    "LogUniform",
    "Proposal",
    "SampledSoftmax",
    "Uniform",
    "Unigram",
    "compat",
    "diagnostics",
    "functional",
    "kernel",
    "montecarlo",
    "optim",
]
