"""A sampled softmax output layer for PyTorch."""

from . import compat, diagnostics, functional, montecarlo, optim
from ._kernels.dispatch import kernel
from ._layer import SampledSoftmax
from ._migrations import names as _names
from ._patch import patch, unpatch
from ._proposals import Adaptive, Indexed, LearnedUnigram, LogUniform, Proposal, Uniform, Unigram

_names.add_old_names()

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
    "patch",
    "unpatch",
]
