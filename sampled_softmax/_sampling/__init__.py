"""From a proposal to a step's candidates."""

from .candidates import Candidates, Sample, standardised
from .in_batch import draw_with_targets
from .schemes import Scheme, check_proposal, check_sampling, count_groups, draw
from .step import draw_and_learn, draw_once, shown_to

__all__ = [
    "Candidates",
    "Sample",
    "Scheme",
    "check_proposal",
    "check_sampling",
    "count_groups",
    "draw",
    "draw_and_learn",
    "draw_once",
    "draw_with_targets",
    "shown_to",
    "standardised",
]
