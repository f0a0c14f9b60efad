"""The costly parts of a step, twice behind one interface: ``plain`` and ``compiled``."""

from .autograd import fused_loss, fuses, rank, rows_of, terms, top
from .choice import Kernel, choose, for_problem
from .compiled.library import kernel
from .compiled.memory import on_huge_pages
from .problem import LOWEST, Codes, Filter, Index, Problem, RowStep, Table

__all__ = [
    "LOWEST",
    "Codes",
    "Filter",
    "Index",
    "Kernel",
    "Problem",
    "RowStep",
    "Table",
    "choose",
    "for_problem",
    "fused_loss",
    "fuses",
    "kernel",
    "on_huge_pages",
    "rank",
    "rows_of",
    "terms",
    "top",
]
