"""What is computed from the logits: the estimators' losses, and the best classes."""

from . import ranking
from .calls import exact_loss, sampled_loss, shaped
from .estimators import ESTIMATORS, as_problem, distinct, log_normaliser, log_times_drawn
from .objective import Objective, loss, reduced

__all__ = [
    "ESTIMATORS",
    "Objective",
    "as_problem",
    "distinct",
    "exact_loss",
    "log_normaliser",
    "log_times_drawn",
    "loss",
    "ranking",
    "reduced",
    "sampled_loss",
    "shaped",
]
