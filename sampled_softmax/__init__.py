"""A sampled softmax output layer for PyTorch."""

from . import compat, diagnostics, functional, montecarlo, optim
from ._adaptive import Adaptive
from ._kernels import kernel
from ._layer import SampledSoftmax
from ._proposals import LearnedUnigram, LogUniform, Proposal, Uniform, Unigram

__all__ = [
    "Adaptive",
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
