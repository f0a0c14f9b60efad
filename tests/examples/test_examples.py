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
import transformers
from torch.testing import assert_close

import sampled_softmax

ROOT = Path(__file__).parents[2]
MODULES = [
    each.name
    for each in pkgutil.walk_packages(sampled_softmax.__path__, "sampled_softmax.")
    if "harness" not in each.name
]


def example(name, main=False):
    return runpy.run_path(f"{ROOT}/examples/{name}.py", run_name="__main__" if main else None)


def test_transformers_model_trains_saves_and_generates():
    result = example("transformers_head", main=True)
    assert result["generated"].tolist() == [[20, 21, 22, 23, 24, 25]]
    assert result["ordinary"].lm_head.weight is result["ordinary"].model.embed_tokens.weight


def causal_model(kind, **options):
    sizes = {"hidden_size": 16, "intermediate_size": 16, "head_dim": 8, "num_hidden_layers": 1}
    sizes |= {"num_attention_heads": 2, "num_key_value_heads": 2, "initializer_range": 1.0}
    config = transformers.AutoConfig.for_model(kind, vocab_size=300, **sizes, **options)
    return transformers.AutoModelForCausalLM.from_config(config).eval()


@pytest.mark.parametrize(
    "kind, options",
    [("llama", {}), ("gemma2", {}), ("cohere", {}), ("granite", {"logits_scaling": 8.0})],
)
def test_the_head_has_the_models_own_loss(kind, options):
    model, tokens = causal_model(kind, **options), torch.randint(300, (4, 9))
    head = example("transformers_head")["sampled_head"](model)
    hidden = model.base_model(tokens).last_hidden_state[:, :-1]
    assert_close(head(hidden, tokens[:, 1:]), model(tokens, labels=tokens).loss)


def test_the_head_follows_the_mode_of_a_pretrained_model(tmp_path):
    causal_model("llama").save_pretrained(tmp_path)
    model = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    head = example("transformers_head")["sampled_head"](model, num_samples=8)
    tokens = torch.randint(300, (4, 9))
    batch = model.base_model(tokens).last_hidden_state[:, :-1], tokens[:, 1:]
    exact = model(tokens, labels=tokens).loss

    model.train()
    assert not torch.allclose(head(*batch), exact) and head.proposal.steps == 1
    head.train()
    model.eval()
    assert_close(head(*batch), exact)
    assert head.proposal.steps == 1


def test_a_model_with_dropout_is_accepted_and_keeps_its_modes():
    model = causal_model("llama", attention_dropout=0.5).train()
    model.model.norm.eval()
    modes = [module.training for module in model.modules()]
    example("transformers_head")["sampled_head"](model)
    assert [module.training for module in model.modules()] == modes


@pytest.mark.parametrize("kind", ["roberta", "bert"])
def test_a_model_with_layers_before_its_output_layer_is_refused(kind):
    with pytest.raises(ValueError, match="has layers between its base model and its output layer"):
        example("transformers_head")["sampled_head"](causal_model(kind, is_decoder=True))


def test_a_model_with_another_way_to_its_logits_is_refused():
    model = causal_model("llama")
    model.lm_head.register_forward_hook(lambda _, __, logits: logits.clamp(-20, 20))
    with pytest.raises(ValueError, match="changes its logits"):
        example("transformers_head")["sampled_head"](model)


@pytest.mark.parametrize("tied", [True, False])
def test_a_head_notices_that_its_model_was_resized(tied):
    model = causal_model("llama", tie_word_embeddings=tied)
    head, batch = (
        sampled_softmax.SampledSoftmax.from_linear(model.lm_head),
        (torch.zeros(1, 16), torch.tensor([1])),
    )
    model.resize_token_embeddings(310, mean_resizing=False)
    with pytest.raises((RuntimeError, ValueError), match=r"\(310, 16\)"):
        head(*batch)
    assert sampled_softmax.SampledSoftmax.from_linear(model.lm_head)(*batch) > 0


@pytest.mark.parametrize(
    "options", [{}, {"bias": False}, {"normalize": True, "softcap": 9.0}], ids=str
)
def test_faiss_finds_what_topk_does(options):
    serving, users = example("faiss_serving"), torch.randn(20, 8)
    head = sampled_softmax.SampledSoftmax(8, 2000, excluded=range(0, 2000, 3), **options)
    found = serving["search"](serving["build_index"](head), head, users, 5)
    assert found.equal(head.topk(users, 5).indices)


def test_next_item_recommendation(tmp_path, monkeypatch):
    walks = torch.randint(90, (1500, 1)) + torch.arange(7)  # each item is followed by the next
    lines = (f"u{user} i{item}" for user, walk in enumerate(walks.tolist()) for item in walk)
    (path := tmp_path / "clicks.txt").write_text("\n".join(lines))
    monkeypatch.setattr(sys, "argv", ["next_item.py", str(path), "--epochs", "5"])
    result = example("next_item", main=True)
    assert result["scores"]["ndcg"] > 0.8 and not set(result["ids"].tolist()) & set(
        result["histories"][0]
    )


def test_packed_histories_do_not_see_each_other():
    model = example("next_item")["SASRec"](sampled_softmax.SampledSoftmax(64, 99)).eval()
    histories = [torch.randint(99, (length,)).tolist() for length in (3, 50, 1, 30, 25, 7)]
    assert_close(model(histories), torch.cat([model([each]) for each in histories]))
    assert_close(model(histories[3:4])[:9], model([histories[3][:9]]))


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
