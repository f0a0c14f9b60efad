"""The costly parts of a step, twice behind one interface: ``plain`` and ``compiled``."""

from .autograd import fused_loss, fuses, rows_of, terms, top
from .choice import Kernel, choose
from .compiled.library import kernel
from .compiled.memory import on_huge_pages
from .problem import LOWEST, Problem, RowStep, Table

__all__ = [
    "LOWEST",
    "Kernel",
    "Problem",
    "RowStep",
    "Table",
    "choose",
    "fused_loss",
    "fuses",
    "kernel",
    "on_huge_pages",
    "rows_of",
    "terms",
    "top",
]
