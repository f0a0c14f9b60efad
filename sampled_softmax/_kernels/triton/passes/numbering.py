"""The rows of a sparse gradient, after torch has sorted its ids."""

import triton
import triton.language as tl
from torch import Tensor

from ..language import numbers_of, search
from ..launch import blocks, launch

_BLOCK = 256


def numbered(ids: Tensor, room: int, spare: Tensor) -> tuple[Tensor, Tensor]:
    ordered, order = ids.sort()
    changes = (ordered[1:] != ordered[:-1]).cumsum(0)
    distinct = ids.new_empty(room)
    places = ids.new_empty(len(ids))
    launch(
        _numbered,
        blocks(len(ids), _BLOCK),
        distinct=distinct,
        places=places,
        ordered=ordered,
        order=order,
        changes=changes,
        spare=spare.contiguous(),
        count=len(ids),
        room=room,
        spares=len(spare),
        BLOCK=_BLOCK,
    )
    return distinct, places


@triton.jit(do_not_specialize=["count", "room", "spares"])
def _numbered(
    distinct: tl.tensor,
    places: tl.tensor,
    ordered: tl.tensor,
    order: tl.tensor,
    changes: tl.tensor,
    spare: tl.tensor,
    count: tl.tensor,
    room: tl.tensor,
    spares: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Equal ids form runs, and ``changes[i - 1]`` is the number of the i-th id's run. Lane i serves
    that id, and the i-th of the room, which is no larger than the count."""
    i = numbers_of(tl.program_id(0), BLOCK)
    skipped = (tl.load(ordered) < 0).to(tl.int64)  # the run of −1
    number = tl.load(changes + i - 1, (i > 0) & (i < count), other=0) - skipped
    entry = tl.load(order + i, i < count, other=0)
    tl.store(places + entry, tl.where(number < 0, entry % room, number), i < count)

    last = tl.zeros([BLOCK], tl.int64) + (count - 2)
    total = tl.load(changes + last, last >= 0, other=0) + 1 - skipped
    run = i % tl.maximum(total, 1) + skipped
    first = tl.where(run > 0, search(changes, count - 1, run - 1, last >= 0) + 1, 0)
    c = tl.load(ordered + first, total > 0, other=0)
    tl.store(distinct + i, tl.where(total > 0, c, tl.load(spare + i % spares)), i < room)
