"""The modules that earlier releases' pickles name, and that have since moved."""

import sys
import types

from ._core.batch import Batch
from ._core.sample import Candidates
from ._core.scorer import Scorer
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
