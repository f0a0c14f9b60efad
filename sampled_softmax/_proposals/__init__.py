"""Proposals: what the distribution q of the candidates is, and how it learns."""

from .adaptive import Adaptive
from .base import Proposal
from .fixed import LogUniform, Uniform
from .indexed import Indexed
from .unigram import LearnedUnigram, Unigram
