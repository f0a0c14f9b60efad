"""TRL's trainers, whose models get every token's values from one function. TRL is not imported.

A trainer gives its model a ``forward`` that calls that function by a global name. We give the model
the same code with globals of its own, so all else stays TRL's, and no other model is touched.
"""

import functools
import inspect
import sys
import warnings
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn

from .._core.batch import as_batch
from .._core.scorer import as_scorer
from .._core.sparsity import expect_sparse_gradients
from .._loss.smoothing import logit_sums
from .._loss.statistics import statistics
from .._sampling.sampler import draw_thinning
from .options import Options

_TRAINERS = "SFTTrainer", "DPOTrainer", "KTOTrainer", "GRPOTrainer", "RLOOTrainer"
_FUNCTION, _DROPS_IGNORED_ROWS = "_ChunkedLogProbFunction", "_use_triton"
_RESULTS = "log_probs", "entropy", "log_sum_sq_probs", "mean_logits", "is_top1", "score_log_probs"


class LogProbFunction:
    """Stands for TRL's. Without options, it is TRL's."""

    def __init__(self, theirs: Any) -> None:
        self.theirs = theirs
        self.options: Options | None = None

    def apply(self, *given: Any) -> tuple[Tensor | None, ...]:
        run = (
            torch.compiler.disable(self._either) if torch.compiler.is_compiling() else self._either
        )
        return run(*given)  # type: ignore[no-any-return]

    def _either(self, *given: Any) -> Any:
        weight, *_, scale, _, support_ids, score_ids = given[1:]
        obstacles = {
            "support_ids or score_ids": support_ids is not None or score_ids is not None,
            "a weight that DeepSpeed's ZeRO-3 partitions": hasattr(weight, "ds_id"),
            "a scale that is not positive": scale <= 0,
        }
        for cause in filter(obstacles.get, obstacles):
            message = f"sampled_softmax.patch cannot take {cause}. The result is TRL's own."
            warnings.warn(message, stacklevel=1)
            return self.theirs.apply(*given)
        return self.forward(*given)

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
        k = self.options.thinning(len(weight)) if torch.is_grad_enabled() else None
        if self.options.sparse:
            expect_sparse_gradients(scorer)
        thinning = None if k is None else draw_thinning(batch, k)
        values, _ = statistics(batch, scorer, thinning, self.options.sparse)

        found = {"log_probs": values.log_probs}
        with torch.no_grad():
            extras = {
                "entropy": lambda: values.entropy,
                "is_top1": lambda: values.argmax == targets,
                "mean_logits": lambda: logit_sums(hidden, scorer, None) / len(weight),
                "log_sum_sq_probs": lambda: (
                    statistics(batch, scorer.doubled(), None)[0].logsumexp - 2 * values.logsumexp
                ),
            }
            found |= {name: extras[name]() for name in extras if name in outputs}
        return tuple(map(found.get, _RESULTS))


def is_trl(trainer: Any) -> bool:
    return any(kind.__module__.startswith("trl.") for kind in type(trainer).__mro__)


def models_of(trainer: Any) -> list[nn.Module]:
    """Those to which TRL has given its forward, under any wrappers. Checked."""
    if not {kind.__name__ for kind in type(trainer).__mro__}.intersection(_TRAINERS):
        raise TypeError(
            f"of TRL's trainers patch takes {', '.join(_TRAINERS)}, got {type(trainer).__name__}"
        )
    models, version = [], sys.modules["trl"].__version__
    for given in (trainer.model, getattr(trainer, "ref_model", None)):
        if given is not None:
            known = [each for each in given.modules() if _ours(each) or _theirs(each)]
            if not known:
                raise RuntimeError(
                    f"patch does not know how this version of TRL, {version}, computes its"
                    " log-probabilities, or else the model's forward has been replaced"
                    " since the trainer was built. It knows TRL 1.20"
                )
            models += known
    return models


def install(model: nn.Module, options: Options, accelerator: Any) -> None:
    if _ours(model) is None:
        model.forward = MethodType(_forward_for(model, accelerator), model)
    _ours(model).log_prob_function.options = options


def _forward_for(model: nn.Module, accelerator: Any) -> Any:
    theirs, usual = _theirs(model), _wrappers(model)[0]
    function = LogProbFunction(theirs.__globals__[_FUNCTION])
    names = {**theirs.__globals__, _FUNCTION: function, _DROPS_IGNORED_ROWS: lambda _: True}
    fused: Any = FunctionType(theirs.__code__, names, None, theirs.__defaults__, theirs.__closure__)
    fused.__kwdefaults__ = theirs.__kwdefaults__
    fused = fused if usual is theirs else accelerator.autocast()(fused)

    @functools.wraps(usual)
    def forward(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        is_ours = function.options is not None and kwargs.get("fused_lm_head")
        return (fused if is_ours else usual)(self, *args, **kwargs)

    vars(forward)["log_prob_function"] = function
    return forward


def uninstall(model: nn.Module) -> None:
    """If Accelerate has since wrapped our forward, that stays, and passes every call on."""
    if (forward := _ours(model)) is not None:
        forward.log_prob_function.options = None
        if forward is _wrappers(model)[0]:
            model.forward = MethodType(forward.__wrapped__, model)


def function_of(model: nn.Module) -> LogProbFunction | None:
    """If the model's is ours now."""
    function = getattr(_ours(model), "log_prob_function", None)
    return function if function is not None and function.options is not None else None


def _wrappers(model: nn.Module) -> list[Any]:
    """The functions of the model's own forward, from the outermost in."""
    found, forward = [], vars(model).get("forward")
    while forward is not None:
        found.append(forward := getattr(forward, "__func__", forward))
        forward = getattr(forward, "__wrapped__", None)
    return found


def _ours(model: nn.Module) -> Any:
    """The innermost, since ``functools.wraps`` hands a function's attributes on."""
    return next((x for x in reversed(_wrappers(model)) if hasattr(x, "log_prob_function")), None)


def _theirs(model: nn.Module) -> Any:
    """Our forward passes by whatever wraps it, so only Accelerate's autocast may."""
    wrappers = _wrappers(model)[: None if "_original_forward" in vars(model) else 1]
    return next(filter(_is_known, wrappers), None)


def _is_known(forward: Any) -> bool:
    """Whether it calls the function that we stand for, and takes its results, as we expect."""
    if not isinstance(forward, FunctionType):
        return False
    code = forward.__code__
    if not {_FUNCTION, _DROPS_IGNORED_ROWS} <= {*code.co_names} & forward.__globals__.keys():
        return False
    theirs, ours = forward.__globals__[_FUNCTION].forward, LogProbFunction.forward
    arguments = [list(inspect.signature(each).parameters)[1:] for each in (theirs, ours)]
    return arguments[0] == arguments[1] and " ".join(_RESULTS) in " ".join(code.co_varnames)
