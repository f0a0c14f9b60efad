"""``patch``'s options, and what is chosen where they are silent."""

from typing import NamedTuple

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

    def check(self, num_classes: int) -> None:
        self.objective(num_classes).check(num_classes)
        proposal = Uniform(num_classes) if self.proposal is None else self.proposal
        check_proposal(proposal, num_classes)
        self.scheme(num_classes)._replace(sampling=self.sampling).check(proposal)

    def objective(self, num_classes: int) -> Objective:
        """Of a cross-entropy that has no options of its own."""
        objective = Objective(
            estimator=self.estimator,
            remove_accidental_hits=self.remove_accidental_hits,
            sparse=self.sparse,
            gradient_samples=self.loss_gradient_samples(num_classes),
        )
        return objective.for_sampling(self.sampling)

    def scheme(self, num_classes: int) -> Scheme:
        num_samples = num_classes
        if self.num_samples is not None:
            num_samples = count_samples(self.num_samples, num_classes)
        # From V samples on, each class is taken once, which "iid" would not do.
        sampling = self.sampling if num_samples < num_classes else "stratified"
        return Scheme(num_samples=num_samples, sampling=sampling, groups=self.groups)

    def takes_all(self, num_classes: int) -> bool:
        return self.scheme(num_classes).takes_all(num_classes)

    def loss_gradient_samples(self, num_classes: int) -> int | None:
        """k for the gradient of a mean or a sum of cross-entropies, or None if it keeps all."""
        if self.takes_all(num_classes):
            return self.exact_gradient_samples(num_classes)
        return count_kept(self.gradient_samples, self.num_samples, num_classes)

    def exact_gradient_samples(self, num_classes: int) -> int | None:
        """k for the gradient of exact values, or None if that is exact too."""
        if self.gradient_samples is not None:
            return self.gradient_samples
        if self.num_samples in (None, "auto"):
            is_thinned = num_classes >= THINNED_FROM
        else:
            is_thinned = not self.takes_all(num_classes)
        return EXACT_GRADIENT_SAMPLES if is_thinned else None
