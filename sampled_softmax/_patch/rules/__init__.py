"""The torch functions that need no logits. Each has a rule, which ``registry``'s decorators add."""

from . import arithmetic, attributes, cross_entropy, distillation, finiteness, layout, reductions
from .registry import ATTRIBUTES, REDUCTIONS, VIEWS

__all__ = ["ATTRIBUTES", "REDUCTIONS", "VIEWS"]
