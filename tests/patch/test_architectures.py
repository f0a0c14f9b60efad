"""A dozen unlike architectures. experiments/architectures tries them all."""

import math
import runpy
from pathlib import Path

import pytest

from sampled_softmax import patch

pytestmark = pytest.mark.cpu

TINY = runpy.run_path(f"{Path(__file__).parents[2]}/experiments/architectures/tiny.py")
THINNED = [
    "causal/llama",
    "causal/gemma2",  # a tanh cap
    "causal/cohere",  # a scale
    "causal/mixtral",  # a second loss, of its experts
    "causal/mamba",
    "causal/roberta",  # layers before the last
    "masked/bert",
    "masked/modernbert",
    "seq2seq/t5",
    "seq2seq/bart",  # an added bias
    "seq2seq/prophetnet",  # log_softmax and nll_loss, on several streams
]
OTHERS = {"masked/mobilebert": "exact", "seq2seq/fsmt": "refused"}


@pytest.mark.parametrize("name", [*THINNED, *OTHERS])
def test_the_models_own_loss(name):
    kind, architecture = name.split("/")
    outcome, message = TINY["outcome"](TINY["built"](kind, architecture), kind)
    assert outcome == OTHERS.get(name, "thinned"), message


@pytest.mark.parametrize("factor", [math.nan, 1.2])
def test_a_wrong_gradient_is_noticed(factor, monkeypatch):
    def spoiled(model, *options):
        model.lm_head.weight.register_hook(lambda grad: grad if options else grad * factor)
        return patch(model, *options)

    monkeypatch.setitem(TINY["outcome"].__globals__, "patch", spoiled)
    assert TINY["outcome"](TINY["built"]("causal", "llama"), "causal")[0] == "wrong"
