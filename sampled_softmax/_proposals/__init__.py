"""Proposals: what the distribution q of the candidates is, and how it learns."""

from .adaptive import Adaptive
from .base import Proposal
from .fixed import LogUniform, Uniform
from .unigram import LearnedUnigram, Unigram

__all__ = ["Adaptive", "LearnedUnigram", "LogUniform", "Proposal", "Uniform", "Unigram"]
