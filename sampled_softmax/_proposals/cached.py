"""A value that follows from some tensors."""

from collections.abc import Callable
from typing import Generic, TypeVar

from torch import Tensor

from .._torch.private import version_of

Value = TypeVar("Value")


class Cached(Generic[Value]):
    """It is kept until one of its sources is replaced or written to."""

    value: Value
    versions: list[tuple[int, int]] | None = None

    def get(self, make: Callable[[], Value], *sources: Tensor) -> Value:
        if self.versions != [*map(version_of, sources)]:
            self.set(make(), *sources)
        return self.value

    def set(self, value: Value, *sources: Tensor) -> None:
        self.value = value
        self.versions = [*map(version_of, sources)]
        self.sources = sources  # kept alive, so that no other tensor gets their versions
