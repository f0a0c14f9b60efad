"""From a proposal to a step's candidates."""

from .candidates import Candidates, standardised
from .schemes import check_proposal, check_sampling, count_groups, draw
from .step import draw_and_learn

__all__ = [
    "Candidates",
    "check_proposal",
    "check_sampling",
    "count_groups",
    "draw",
    "draw_and_learn",
    "standardised",
]
