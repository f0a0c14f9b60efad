"""What stands for a function of TRL's: it calls ours if that can serve, and else TRL's own."""

import contextvars
import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from ..._torch.private import uncompiled
from ..deferred import DeferredLogits
from ..linear import Forward
from .of_logits import OF_LOGITS
from .of_weights import OF_WEIGHTS, LeftToTrl, log_prob_function

ACTIVE_LAYER: contextvars.ContextVar[Forward | None] = contextvars.ContextVar("layer", default=None)
_LOG_PROB_FUNCTIONS = "ChunkedLogProbFunction", "_ChunkedLogProbFunction"


def stand_in_for(name: str, theirs: Any) -> Any:
    """For a module's global of this name, or None."""
    is_known = name in (*OF_WEIGHTS, *OF_LOGITS, *_LOG_PROB_FUNCTIONS, "_use_triton")
    if not (is_known and str(getattr(theirs, "__module__", "")).startswith("trl.")):
        return None
    if name == "_use_triton":
        # TRL drops the ignored rows only where it has Triton. We always want them dropped.
        return lambda device: ACTIVE_LAYER.get() is not None or theirs(device)
    if name in OF_LOGITS:
        return _for_deferred_logits(OF_LOGITS[name], theirs)
    if name in OF_WEIGHTS:
        return _either(OF_WEIGHTS[name], theirs, inspect.signature(theirs))
    signature = inspect.signature(theirs.forward)
    without_context = signature.replace(parameters=list(signature.parameters.values())[1:])
    return SimpleNamespace(
        apply=_either(log_prob_function, lambda *x: theirs.apply(*x), without_context)
    )


def _either(
    ours: Callable[..., Any], theirs: Callable[..., Any], signature: inspect.Signature
) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        layer = ACTIVE_LAYER.get()
        if layer is None:  # another thread's call
            return theirs(*args, **kwargs)
        given = signature.bind(*args, **kwargs)
        given.apply_defaults()
        layer.is_used = True
        try:
            if not _accepts(ours, layer, **given.arguments):
                raise LeftToTrl("this version of TRL has a function that it does not know")
            with layer.observer.drawing():
                return ours(layer, **given.arguments)
        except LeftToTrl as cause:
            layer.warn(f"sampled_softmax.patch leaves TRL's own function in place: {cause}")
            layer.observer.note(object(), f"all logits in TRL's own function, since {cause}")
        return theirs(*args, **kwargs)

    return lambda *args, **kwargs: uncompiled(call)(*args, **kwargs)


def _for_deferred_logits(
    ours: Callable[..., Any], theirs: Callable[..., Any]
) -> Callable[..., Any]:
    """TRL's would take all logits into a Triton kernel, or make a pass for each sequence."""

    def call(logits: Tensor, *args: Any, **kwargs: Any) -> Any:
        is_ours = isinstance(logits, DeferredLogits) and logits.sizes is not None
        function = ours if is_ours and _accepts(ours, logits, *args, **kwargs) else theirs
        return function(logits, *args, **kwargs)

    return call


def _accepts(function: Callable[..., Any], *args: Any, **kwargs: Any) -> bool:
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except TypeError:
        return False
    return True
