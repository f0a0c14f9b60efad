"""Making TRL's functions stand for ours, for as long as a method of one trainer runs."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch import nn

from ..linear import forwards_in_force
from .stand_ins import ACTIVE_LAYER, stand_in_for

_METHODS = "training_step", "prediction_step", "compute_loss", "compute_ref_log_probs"
_OTHER_MODELS = "ref_model", "teacher_model"
_IN_USE = threading.RLock()


class _Replacement(NamedTuple):
    namespace: dict[str, Any]  # a module's
    name: str
    ours: Any


def is_trl(trainer: Any) -> bool:
    return any(kind.__module__.startswith("trl.") for kind in type(trainer).__mro__)


def other_models(trainer: Any) -> list[nn.Module]:
    """The references and teachers, without their wrappers."""
    models = [getattr(trainer, name, None) for name in _OTHER_MODELS]
    models += getattr(trainer, "teacher_models", {}).values()
    unwrapped = [
        trainer.accelerator.unwrap_model(each) for each in models if isinstance(each, nn.Module)
    ]
    return [each for each in dict.fromkeys(unwrapped) if each is not trainer.model]


def is_patched(trainer: Any) -> bool:
    return hasattr(vars(trainer).get("compute_loss"), "before_patch")


def install(trainer: Any) -> None:
    if is_patched(trainer):
        return
    replacements = _replacements(trainer)
    for name in _METHODS:
        if hasattr(trainer, name):
            setattr(trainer, name, _with_ours(trainer, name, replacements))


def uninstall(trainer: Any) -> None:
    for name in _METHODS:
        method = vars(trainer).get(name)
        if method is None or not hasattr(method, "before_patch"):
            continue
        delattr(trainer, name)
        if method.before_patch is not None:
            setattr(trainer, name, method.before_patch)


def _replacements(trainer: Any) -> list[_Replacement]:
    """Wherever TRL, or a subclass of the trainer, has imported a function that we have too."""
    names = {kind.__module__ for kind in type(trainer).__mro__}
    names |= {
        name for name in sys.modules if name.startswith(("trl.trainer.", "trl.experimental."))
    }
    found = []
    for namespace in [vars(sys.modules[name]) for name in names if name in sys.modules]:
        for name, theirs in namespace.items():
            ours = stand_in_for(name, theirs)
            if ours is not None:
                found.append(_Replacement(namespace, name, ours))
    return found


def _with_ours(trainer: Any, name: str, replacements: list[_Replacement]) -> Callable[..., Any]:
    usual = getattr(trainer, name)

    @functools.wraps(usual)
    def method(*args: Any, **kwargs: Any) -> Any:
        with _standing_in(trainer.model, replacements):
            return usual(*args, **kwargs)

    vars(method)["before_patch"] = vars(trainer).get(name)
    return method


@contextlib.contextmanager
def _standing_in(model: Any, replacements: list[_Replacement]) -> Iterator[None]:
    """The options are those of the model's patched layer, if it still has one."""
    layers = forwards_in_force(model.get_output_embeddings().modules())
    with _IN_USE, contextlib.ExitStack() as stack:
        if layers:
            stack.callback(ACTIVE_LAYER.reset, ACTIVE_LAYER.set(layers[0]))
            for namespace, name, ours in replacements:
                stack.callback(namespace.update, {name: namespace[name]})
                namespace[name] = ours
        yield
