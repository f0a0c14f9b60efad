"""``patch``'s options, and what is chosen where they are silent."""

from typing import Any, NamedTuple

from .._loss import Objective
from .._proposals import Proposal, Uniform
from .._proposals.base import check_proposal
from .._sampling.sampler import Scheme
from .._sampling.sizes import EXACT_GRADIENT_SAMPLES, THINNED_FROM, count_kept, count_samples


class PatchOptions(NamedTuple):
    """``SampledSoftmax``'s of the same names. The others are the model's, or its loss's."""

    num_samples: int | str | None  # None scores every class
    gradient_samples: int | None = None
    proposal: Proposal | None = None
    estimator: str = "css"
    sampling: str = "stratified"
    groups: int | None = None
    sparse: bool = False
    remove_accidental_hits: bool | None = None

    def check(self, classes: int) -> None:
        self.objective(classes).check(classes)
        proposal = Uniform(classes) if self.proposal is None else self.proposal
        check_proposal(proposal, classes)
        self.scheme(classes)._replace(sampling=self.sampling).check(proposal)

    def objective(self, classes: int, **of_loss: Any) -> Objective:
        own = {name: getattr(self, name) for name in Objective._fields if name in self._fields}
        own["gradient_samples"] = self.kept(classes)
        return Objective(**own, **of_loss).under(self.sampling)

    def scheme(self, classes: int) -> Scheme:
        m = classes if self.num_samples is None else count_samples(self.num_samples, classes)
        return Scheme(m, self.sampling if m < classes else "stratified", self.groups)

    def takes_all(self, classes: int) -> bool:
        return self.scheme(classes).takes_all(classes)

    def kept(self, classes: int) -> int | None:
        """k for the gradient of a mean or a sum of cross-entropies, or None if it keeps all."""
        if self.takes_all(classes):
            return self.thinning(classes)
        return count_kept(self.gradient_samples, self.num_samples, classes)

    def thinning(self, classes: int) -> int | None:
        """k for the gradient of exact values, or None if that is exact too."""
        if self.gradient_samples is not None:
            return self.gradient_samples
        if self.num_samples in (None, "auto"):
            return EXACT_GRADIENT_SAMPLES if classes >= THINNED_FROM else None
        return None if self.takes_all(classes) else EXACT_GRADIENT_SAMPLES
