"""TRL's trainers, whose models get every token's values from one function. TRL is not imported.

A trainer gives its model a ``forward`` that calls that function by a global name. While a patched
model runs, that name stands for our function, so all else stays TRL's.
"""

import contextlib
import functools
import inspect
import sys
import threading
import warnings
from collections.abc import Iterator
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn

from .._core.batch import as_batch
from .._core.scorer import as_scorer
from .._core.sparsity import expect_sparse_gradients
from .._loss.smoothing import logit_sums
from .._loss.statistics import statistics
from .._sampling.offsets import draw_for_step
from .._torch.private import uncompiled
from .options import PatchOptions

_TRAINERS = "SFTTrainer", "DPOTrainer", "KTOTrainer", "GRPOTrainer", "RLOOTrainer"
_FUNCTION = "_ChunkedLogProbFunction"
_DROPS_IGNORED_ROWS = "_use_triton"
_RESULTS = "log_probs", "entropy", "log_sum_sq_probs", "mean_logits", "is_top1", "score_log_probs"
_ATTRIBUTE = "sampled_softmax_log_probs"  # of a patched model, so that a copy gets its own
_IN_USE = threading.RLock()


class LogProbFunction:
    """Stands for TRL's. Without options, it is not called."""

    def __init__(self, theirs: Any, options: PatchOptions) -> None:
        self.theirs = theirs
        self.options: PatchOptions | None = options

    def apply(self, *arguments: Any) -> Any:
        return uncompiled(self._ours_or_theirs)(*arguments)

    def _ours_or_theirs(self, *arguments: Any) -> Any:
        obstacle = _obstacle(inspect.signature(self.forward).bind(*arguments).arguments)
        if obstacle is None:
            return self.forward(*arguments)
        message = f"sampled_softmax.patch cannot take {obstacle}. The result is TRL's own."
        warnings.warn(message, stacklevel=1)
        return self.theirs.apply(*arguments)

    def forward(
        self,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        targets: Tensor,
        temperature: float,
        chunk_size: int,
        final_logit_softcapping: float | None,
        logit_scale: float,
        outputs: tuple[str, ...],
        support_ids: None,
        score_ids: None,
    ) -> tuple[Tensor | None, ...]:
        assert self.options is not None
        if not torch.is_autocast_enabled(hidden.device.type):
            weight = weight.to(hidden.dtype)
        cap = final_logit_softcapping and final_logit_softcapping / temperature
        scorer = as_scorer(weight, bias, temperature / logit_scale, softcap=cap)
        batch = as_batch(hidden, targets, scorer, len(weight), -100)
        gradient_samples = None
        if torch.is_grad_enabled():
            gradient_samples = self.options.exact_gradient_samples(len(weight))
        if self.options.sparse:
            expect_sparse_gradients(scorer)
        values, _ = statistics(batch, scorer, draw_for_step(gradient_samples), self.options.sparse)

        found = {"log_probs": values.log_probs}
        with torch.no_grad():
            if "entropy" in outputs:
                found["entropy"] = values.entropy
            if "is_top1" in outputs:
                found["is_top1"] = values.argmax == targets
            if "mean_logits" in outputs:
                found["mean_logits"] = logit_sums(hidden, scorer, None) / len(weight)
            if "log_sum_sq_probs" in outputs:
                of_squares, _ = statistics(batch, scorer.doubled(), None)
                found["log_sum_sq_probs"] = of_squares.logsumexp - 2 * values.logsumexp
        return tuple(map(found.get, _RESULTS))


def _obstacle(arguments: dict[str, Any]) -> str | None:
    if arguments["support_ids"] is not None or arguments["score_ids"] is not None:
        return "support_ids or score_ids"
    if hasattr(arguments["weight"], "ds_id"):
        return "a weight that DeepSpeed's ZeRO-3 partitions"
    if arguments["logit_scale"] <= 0:
        return "a scale that is not positive"
    return None


def is_trl(trainer: Any) -> bool:
    return any(kind.__module__.startswith("trl.") for kind in type(trainer).__mro__)


def models_of(trainer: Any) -> list[nn.Module]:
    """Those to which TRL has given its forward, under any wrappers. Checked."""
    if not {kind.__name__ for kind in type(trainer).__mro__}.intersection(_TRAINERS):
        raise TypeError(
            f"of TRL's trainers patch takes {', '.join(_TRAINERS)}, got {type(trainer).__name__}"
        )
    models = []
    version = sys.modules["trl"].__version__
    for given in (trainer.model, getattr(trainer, "ref_model", None)):
        if given is not None:
            known = [each for each in given.modules() if _theirs(each)]
            if not known:
                raise RuntimeError(
                    f"patch does not know how this version of TRL, {version}, computes its"
                    " log-probabilities, or else the model's forward has been replaced"
                    " since the trainer was built. It knows TRL 1.20"
                )
            models += known
    return models


def install(model: nn.Module, options: PatchOptions) -> None:
    names = _theirs(model).__globals__
    if _ours(model) is None:
        model.forward = MethodType(_wrapped(_wrappers(model)[0], names), model)
    vars(model)[_ATTRIBUTE] = LogProbFunction(names[_FUNCTION], options)


def uninstall(model: nn.Module) -> None:
    """If Accelerate has since wrapped our forward, that stays, and passes every call on."""
    vars(model).pop(_ATTRIBUTE, None)
    forward = _ours(model)
    if forward is not None and forward is _wrappers(model)[0]:
        model.forward = MethodType(forward.__wrapped__, model)


def function_of(model: nn.Module) -> LogProbFunction | None:
    """If the model is patched."""
    function: LogProbFunction | None = vars(model).get(_ATTRIBUTE)
    return function


def is_patched(model: nn.Module) -> bool:
    """Under any wrappers."""
    return any(map(function_of, model.modules()))


def _wrapped(usual: Any, names: dict[str, Any]) -> Any:
    @functools.wraps(usual)
    def forward(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        function = function_of(self)
        if function is None or function.options is None or not kwargs.get("fused_lm_head"):
            return usual(self, *args, **kwargs)
        with _replaced(names, {_FUNCTION: function, _DROPS_IGNORED_ROWS: _always}):
            return usual(self, *args, **kwargs)

    vars(forward)["calls_sampled_softmax"] = True
    return forward


@contextlib.contextmanager
def _replaced(names: dict[str, Any], replacements: dict[str, Any]) -> Iterator[None]:
    with _IN_USE:
        originals = {name: names[name] for name in replacements}
        names.update(replacements)
        try:
            yield
        finally:
            names.update(originals)


def _always(_: torch.device) -> bool:
    return True


def _wrappers(model: nn.Module) -> list[Any]:
    """The functions of the model's own forward, from the outermost in."""
    found = []
    forward = vars(model).get("forward")
    while forward is not None:
        forward = getattr(forward, "__func__", forward)
        found.append(forward)
        forward = getattr(forward, "__wrapped__", None)
    return found


def _ours(model: nn.Module) -> Any:
    """The innermost, since ``functools.wraps`` hands a function's attributes on."""
    inward = reversed(_wrappers(model))
    return next((each for each in inward if hasattr(each, "calls_sampled_softmax")), None)


def _theirs(model: nn.Module) -> Any:
    return next(filter(_is_known, _wrappers(model)), None)


def _is_known(forward: Any) -> bool:
    """Whether it calls the function that we stand for, and takes its results, as we expect."""
    if not isinstance(forward, FunctionType):
        return False
    code = forward.__code__
    if not {_FUNCTION, _DROPS_IGNORED_ROWS} <= {*code.co_names} & forward.__globals__.keys():
        return False
    theirs = forward.__globals__[_FUNCTION].forward
    ours = LogProbFunction.forward
    arguments = [list(inspect.signature(each).parameters)[1:] for each in (theirs, ours)]
    return arguments[0] == arguments[1] and " ".join(_RESULTS) in " ".join(code.co_varnames)
