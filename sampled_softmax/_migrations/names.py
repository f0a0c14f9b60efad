"""A pickle names the module of each class. These are the names that have since moved or changed."""

import sys
import types
from typing import Any

from .._core.batch import Batch
from .._core.candidates import Candidates
from .._core.scorer import Scorer
from .._patch.options import PatchOptions
from .._patch.watch import Watch
from .._proposals import Adaptive
from .._proposals.classes import Classes
from .._towers import tower_cross_entropy


class ClassesWithScorer(Classes):
    """What ``observe`` was given up to release 1c721c9. It had attributes beside its fields."""


class UnthinnedAuto(PatchOptions):
    """``patch``'s default up to release 1c721c9: a sampled loss with as many samples as ``"auto"``
    takes, which was thinned only on request."""

    def loss_gradient_samples(self, num_classes: int) -> int | None:
        return self.gradient_samples

    def exact_gradient_samples(self, num_classes: int) -> int | None:
        if self.takes_all(num_classes):
            return self.gradient_samples
        return super().exact_gradient_samples(num_classes)


class _Options:
    """Becomes ``PatchOptions`` as it is loaded."""

    def __new__(cls, num_samples: int | str | None, *others: Any) -> Any:
        if num_samples is None:
            return UnthinnedAuto("auto", *others)
        return PatchOptions(num_samples, *others)


_OLD_NAMES: dict[str, dict[str, object]] = {
    "_adaptive": {"Adaptive": Adaptive},
    "_batch": {"Batch": Batch, "Classes": Classes},
    "_candidates": {"Candidates": Candidates},
    "_core.sample": {"Candidates": Candidates},
    "_loss.towers": {"tower_cross_entropy": tower_cross_entropy},
    "_patch.linear": {"Options": _Options},
    "_patch.model": {"_Watch": Watch},
    "_patch.options": {"Options": _Options},
    "_proposals.classes": {"ClassVectors": ClassesWithScorer},
    "_proposals.lesson": {"Classes": Classes, "Lesson": ClassesWithScorer},
    "_sampling.candidates": {"Candidates": Candidates},
    "_scorer": {"Scorer": Scorer},
}


def add_old_names() -> None:
    """Call it once the package's own modules have been imported."""
    for path, members in _OLD_NAMES.items():
        name = f"sampled_softmax.{path}"
        module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module).update(members)
