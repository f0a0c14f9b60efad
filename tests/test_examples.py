"""The examples, and the code in the README, the docs and the docstrings, run as written."""

import doctest
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import sampled_softmax

ROOT = Path(__file__).parents[1]
MODULES = [
    each.name
    for each in pkgutil.walk_packages(sampled_softmax.__path__, "sampled_softmax.")
    if "harness" not in each.name
]


def test_transformers_model_trains_saves_and_generates():
    result = runpy.run_path(f"{ROOT}/examples/transformers_head.py")
    assert result["generated"].tolist() == [[20, 21, 22, 23, 24, 25]]
    assert result["ordinary"].lm_head.weight is result["ordinary"].model.embed_tokens.weight


def test_next_item_recommendation():
    assert runpy.run_path(f"{ROOT}/examples/next_item.py")["recall"] > 0.9


def test_docstrings():
    modules = map(importlib.import_module, MODULES)
    results = [doctest.testmod(module, extraglobs={"torch": torch}) for module in modules]
    assert sum(each.failed for each in results) == 0 < sum(each.attempted for each in results)


@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/compatibility.md"])
def test_pages(page):
    """A page's Python blocks are one program. Those with prompts must print what they show."""
    blocks, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S), {}
    assert blocks
    for block in blocks:
        if ">>>" in block:
            test = doctest.DocTestParser().get_doctest(block, names, page, page, 0)
            assert doctest.DocTestRunner().run(test, clear_globs=False).failed == 0
            names = test.globs
        else:
            exec(block, names)


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    public = [name for name in MODULES if "._" not in name]
    for module in map(importlib.import_module, ["sampled_softmax", *public]):
        assert not [name for name in module.__all__ if not re.search(rf"\b{name}\b", page)]


def test_the_library_imports_nothing_of_the_harness():
    code = "import sys, sampled_softmax; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"sampled_softmax.harness", "datasets", "matplotlib"} & set(loaded)
