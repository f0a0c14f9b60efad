"""A dozen unlike architectures. experiments/architectures tries them all."""

import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.cpu

TINY = runpy.run_path(Path(__file__).parents[2] / "experiments" / "architectures" / "tiny.py")
SAMPLED = [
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


@pytest.mark.parametrize("name", [*SAMPLED, *OTHERS])
def test_the_models_own_loss(name):
    kind, architecture = name.split("/")
    outcome, message = TINY["outcome"](TINY["built"](kind, architecture), kind)
    assert outcome == OTHERS.get(name, "sampled"), message
