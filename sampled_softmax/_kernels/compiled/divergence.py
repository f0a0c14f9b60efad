"""The divergence's pass over all classes. What follows it is ``tiled``'s, in torch's operators."""

import torch

from ..backend import serving
from ..plain import passes
from ..records import Divergences, LossKernel, Needs, Pair, Problem
from ..tiled.divergence import Swept, TiledDivergence
from ..tiled.passes import Kept
from .library import call
from .problem import arguments, serves


@serving(lambda pair, _: serves(pair.student) and serves(pair.teacher))
def divergence(pair: Pair, needs: Needs) -> LossKernel:
    return _Divergence(passes, pair, needs)


class _Divergence(TiledDivergence):
    def sweep(self, pair: Pair) -> Swept:
        student = _cut(pair.student, pair.num_classes)
        teacher = _cut(pair.teacher, pair.num_classes)
        table = student.scorer.weight
        rows = len(student.batch.hidden)
        found = Divergences._make(table.new_empty(rows, 1) for _ in Divergences._fields)
        kept = None
        if student.thinning is not None:
            places = student.thinning.gradient_samples + student.thinning.gradient_samples % 2
            kept = Kept(
                table.new_empty(rows, places, dtype=torch.long), table.new_empty(rows, places)
            )
        call(
            "divergence",
            **arguments(student),
            teacher_hidden=teacher.batch.hidden.float(),
            teacher_weight=teacher.scorer.weight,
            teacher_bias=teacher.scorer.bias,
            teacher_temperature=teacher.scorer.temperature,
            teacher_softcap=teacher.scorer.softcap,
            beta=pair.beta,
            **found._asdict(),
            kept_ids=None if kept is None else kept.slots,
            kept_weights=None if kept is None else kept.weights,
        )
        return Swept(divergences=found, kept=kept, vectors=table[None])


def _cut(problem: Problem, num_classes: int) -> Problem:
    return problem._replace(scorer=problem.scorer.of_first(num_classes))
