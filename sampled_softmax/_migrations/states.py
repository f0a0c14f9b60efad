"""From the attributes that an earlier release pickled to those of today."""

from typing import Any

import torch

# The options that a layer did not have from the start, with the values that change nothing
_LATER_OPTIONS = {
    "gradient_samples": None,
    "groups": None,
    "sparse": False,
    "temperature": 1.0,
    "normalize": False,
    "softcap": None,
    "ignore_index": -100,
    "reduction": "mean",
    "label_smoothing": 0.0,
    "remove_accidental_hits": None,
    "_excluded": None,
}


def layer_state(state: dict[str, Any]) -> dict[str, Any]:
    """In the first release, ``class_weight`` was a buffer."""
    class_weight = state["_buffers"].pop("class_weight", None)
    return _LATER_OPTIONS | {"class_weight": class_weight} | state


def sharded_layer_state(state: dict[str, Any]) -> dict[str, Any]:
    """In the first release, its options were in an ``Objective``."""
    if "_objective" not in state:
        return state
    options: dict[str, Any] = state.pop("_objective")._asdict()
    return options | state | {"_tables": []}


def proposal_state(state: dict[str, Any], learns: bool) -> dict[str, Any]:
    """In the first release, a proposal's tables were attributes and not buffers."""
    if "_probs" not in state:
        return state
    state = dict(state)
    tables = {"format": torch.tensor(1)}
    for name in state["_tables"]:
        tables[name] = state.pop(name)
    probs = state.pop("_probs")
    steps = state.pop("steps")
    is_stale = probs is None
    if learns:
        if is_stale:
            shape = state.get("clusters", 1), state["num_classes"]
            probs = torch.ones(shape, dtype=torch.float64).squeeze(0)
        tables["probs"] = probs
        tables["steps"] = torch.tensor(steps)
    state["_buffers"] = state["_buffers"] | tables
    return state | {"_tables": list(tables), "_stale": is_stale}
