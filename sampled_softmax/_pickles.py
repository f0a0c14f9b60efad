"""What earlier releases' pickles name, and has since moved or changed its meaning."""

import sys
import types
from typing import Any

from ._core.batch import Batch
from ._core.sample import Candidates
from ._core.scorer import Scorer
from ._patch import linear, model, options, watch
from ._patch.options import PatchOptions
from ._proposals import Adaptive
from ._proposals.classes import Classes, ClassVectors
from ._towers import tower_cross_entropy

_MOVED: dict[str, dict[str, object]] = {
    "_adaptive": {"Adaptive": Adaptive},
    "_batch": {"Batch": Batch, "Classes": Classes},
    "_candidates": {"Candidates": Candidates},
    "_loss.towers": {"tower_cross_entropy": tower_cross_entropy},
    "_proposals.lesson": {"Classes": Classes, "Lesson": ClassVectors},
    "_sampling.candidates": {"Candidates": Candidates},
    "_scorer": {"Scorer": Scorer},
}
for _name, _members in _MOVED.items():
    _module = sys.modules[f"{__package__}.{_name}"] = types.ModuleType(f"{__package__}.{_name}")
    vars(_module).update(_members)


class _EarlierOptions:
    """``patch``'s up to release 1c721c9, in which no ``num_samples`` meant a sampled loss."""

    def __new__(cls, num_samples: int | str | None, *others: Any) -> Any:
        if num_samples is None:
            return UnthinnedAuto("auto", *others)
        return PatchOptions(num_samples, *others)


class UnthinnedAuto(PatchOptions):
    """That loss had as many samples as ``"auto"`` takes, but was thinned only on request."""

    def kept(self, classes: int) -> int | None:
        return self.gradient_samples

    def thinning(self, classes: int) -> int | None:
        return self.gradient_samples if self.takes_all(classes) else super().thinning(classes)


vars(options)["Options"] = vars(linear)["Options"] = _EarlierOptions
vars(model)["_Watch"] = watch.Watch
