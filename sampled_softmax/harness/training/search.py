"""The search for a method's best optimizer: its learning rate, and Adam's eps on the tables."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Setting(NamedTuple):
    lr: float
    eps: float


# From one point of the grid to the next. eps is first, since its best moves least with the other.
FACTORS = {"eps": 10.0, "lr": 2.0}
# Only a method that diverges at every rate comes near this.
MAX_TRIALS = 30


def search(
    score: Callable[[Setting], float], start: Setting, names: Sequence[str] = tuple(FACTORS)
) -> dict[Setting, float]:
    """Try settings until the best has a worse one on each side, for each of ``names``.

    A lower score is better, and a run that diverged scores infinity. Returns the score of every
    setting that was tried. The order of the trials follows from their scores alone, so a search
    resumes if ``score`` remembers them.
    """
    scores = {start: score(start)}

    def walk(name: str, factor: float) -> None:
        """Step away from the best setting, for as long as that finds a better one."""
        while len(scores) < MAX_TRIALS:
            setting = _neighbour(best(scores), name, factor)
            if setting in scores:
                return
            scores[setting] = score(setting)

    tried = 0
    while len(scores) > tried:
        tried = len(scores)
        for name in names:
            walk(name, FACTORS[name])
            walk(name, 1 / FACTORS[name])
    return scores


def best(scores: dict[Setting, float]) -> Setting:
    """Of settings that tie, the one that was tried first. If all diverged, the lowest rate."""
    if min(scores.values()) == math.inf:
        return min(scores, key=lambda setting: setting.lr)
    return min(scores, key=lambda setting: scores[setting])


def _neighbour(setting: Setting, name: str, factor: float) -> Setting:
    value = getattr(setting, name) * factor
    # Rounded, so that a step up and a step down come back to the same number.
    return setting._replace(**{name: float(f"{value:.12g}")})
