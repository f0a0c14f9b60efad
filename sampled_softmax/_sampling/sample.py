"""What a step has drawn."""

from typing import NamedTuple

from .._core.candidates import Candidates
from .._proposals.base import RowSample


class Sample(NamedTuple):
    shared: Candidates  # each group's, as a kernel's ``Problem`` takes them
    takes_all: bool = False  # they are the ids 0 to V − 1, each with a count of 1
    rows: RowSample | None = None  # if the proposal also draws for each row alone
