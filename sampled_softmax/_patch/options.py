"""``patch``'s options, and what is chosen where they are silent."""

import math
from typing import Any, NamedTuple

from .._loss import Objective
from .._proposals import Proposal, Uniform
from .._proposals.base import check_proposal
from .._sampling.sampler import Scheme, count_samples

GRADIENT_SAMPLES = 32  # for exact values. experiments/post-training chose it


class Options(NamedTuple):
    """``SampledSoftmax``'s of the same names. The others are the model's, or its loss's."""

    num_samples: int | str | None
    gradient_samples: int | None = None
    proposal: Proposal | None = None
    estimator: str = "css"
    sampling: str = "stratified"
    groups: int | None = None
    sparse: bool = False
    remove_accidental_hits: bool | None = None

    def check(self, classes: int) -> None:
        self.objective().check(classes)
        proposal = Uniform(classes) if self.proposal is None else self.proposal
        check_proposal(proposal, classes)
        self.scheme(classes)._replace(sampling=self.sampling).check(proposal)

    def objective(self, **of_loss: Any) -> Objective:
        own = {name: getattr(self, name) for name in Objective._fields if name in self._fields}
        return Objective(**own, **of_loss).under(self.sampling)

    def scheme(self, classes: int) -> Scheme:
        given = self.num_samples
        m = _chosen_samples(classes) if given is None else count_samples(given, classes)
        return Scheme(m, self.sampling if m < classes else "stratified", self.groups)

    def takes_all(self, classes: int) -> bool:
        return self.scheme(classes).takes_all(classes)

    def thinning(self, classes: int) -> int | None:
        """k for the gradient of exact values, or None if that is exact too."""
        return self.gradient_samples or (None if self.takes_all(classes) else GRADIENT_SAMPLES)


def _chosen_samples(classes: int) -> int:
    """The power of two nearest to 20·√V, or all classes if that would be over a quarter of them."""
    m = max(4096, 1 << round(math.log2(20 * math.sqrt(classes))))
    return m if 4 * m <= classes else classes
