"""How far a sampled gradient is from the full softmax's: of one layer, or of a whole model."""

from ._compare import compare
from ._errors import GradientError
from ._layer import GradientReport, gradient_error
from ._report import Comparison

__all__ = ["Comparison", "GradientError", "GradientReport", "compare", "gradient_error"]
