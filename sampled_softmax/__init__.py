"""A sampled softmax output layer for PyTorch."""

from . import _pickles, compat, diagnostics, functional, montecarlo, optim  # noqa: F401
from ._kernels.dispatch import kernel
from ._layer import SampledSoftmax
from ._patch import patch, unpatch
from ._proposals import Adaptive, Indexed, LearnedUnigram, LogUniform, Proposal, Uniform, Unigram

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
