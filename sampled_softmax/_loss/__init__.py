"""What is computed from the logits: the estimators' losses, and the best classes."""

from .objective import Objective
