"""Proposals: what the distribution q of the candidates is, and how it learns."""

from .adaptive import Adaptive
from .base import Proposal
from .fixed import LogUniform, Uniform
from .indexed import Indexed
from .lesson import Classes, Lesson
from .unigram import LearnedUnigram, Unigram

__all__ = [
    "Adaptive",
    "Classes",
    "Indexed",
    "LearnedUnigram",
    "Lesson",
    "LogUniform",
    "Proposal",
    "Uniform",
    "Unigram",
]
