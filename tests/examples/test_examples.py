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
import tokenizers
import torch
import transformers
from torch.testing import assert_close

import sampled_softmax

pytestmark = pytest.mark.cpu

ROOT = Path(__file__).parents[2]
MODULES = [
    each.name
    for each in pkgutil.walk_packages(sampled_softmax.__path__, "sampled_softmax.")
    if "harness" not in each.name and "axolotl" not in each.name
]


def example(name, main=False):
    return runpy.run_path(f"{ROOT}/examples/{name}.py", run_name="__main__" if main else None)


def saved_model(folder, kind):
    words = tokenizers.models.WordLevel({f"w{number}": number for number in range(50)}, "w49")
    words = tokenizers.Tokenizer(words)
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, mask_token="w48")
    tokenizer.save_pretrained(folder)
    sizes = {
        "vocab_size": 20_000,
        "hidden_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
    }
    sizes |= {
        "decoder_start_token_id": 0,
        "num_decoder_layers": 1,
        "d_ff": 16,
        "intermediate_size": 16,
    }
    auto = {"gpt2": "CausalLM", "bert": "MaskedLM", "t5": "Seq2SeqLM"}[kind]
    config = transformers.AutoConfig.for_model(kind, **sizes)
    getattr(transformers, f"AutoModelFor{auto}").from_config(config).save_pretrained(folder)
    return str(folder)


@pytest.mark.filterwarnings("error:sampled_softmax.patch")
@pytest.mark.parametrize("kind", ["gpt2", "bert", "t5"])
def test_fine_tuning_on_a_text_file(kind, text_file, tmp_path, capsys):
    main = example("transformers_head")["main"]
    main(saved_model(tmp_path / "model", kind), text_file, 30, 0.03, tmp_path / "tuned", False)
    before, after = map(float, re.findall(r"perplexity \w+: ([\d.]+)", capsys.readouterr().out))
    assert before > 5000 and after < before / 10
    main(str(tmp_path / "tuned"), text_file, 0, 0.0, None, True)
    assert f"before: {after:.2f}" in capsys.readouterr().out
    text_file.write_text("w1 w2")
    with pytest.raises(ValueError, match="has 2 tokens"):
        main(str(tmp_path / "tuned"), text_file, 0, 0.0, None, True)


@pytest.mark.filterwarnings("error:sampled_softmax.patch")
def test_distilling_on_a_text_file(text_file, tmp_path, capsys):
    student, teacher = saved_model(tmp_path / "student", "gpt2"), str(tmp_path / "teacher")
    example("transformers_head")["main"](student, text_file, 30, 0.03, teacher, False)
    example("distill")["main"](teacher, student, text_file, 30, 0.03, tmp_path / "distilled")
    before, after = map(float, re.findall(r"KL ([\d.]+), perplexity", capsys.readouterr().out))
    assert after < before / 3 and (tmp_path / "distilled" / "config.json").exists()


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


@pytest.mark.parametrize(
    "page", ["README.md", "docs/api.md", "docs/compatibility.md", "docs/patch.md"]
)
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


@pytest.mark.filterwarnings("error:sampled_softmax.patch")
def test_the_tutorial(text_file, tmp_path, monkeypatch):
    """Its first block names the model and the text, and is replaced by tiny ones."""
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    _, *blocks = re.findall(r"```python\n(.*?)```", page, re.S)
    names = {"NAME": saved_model(tmp_path / "model", "gpt2"), "TEXT": text_file, "RATE": 0.03}
    exec("\n".join(blocks), names)
    assert names["after"] < names["before"] / 10 and names["hit_rate"] > 0.9
    assert "patched" not in repr(transformers.AutoModelForCausalLM.from_pretrained("tuned"))


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    public = [name for name in MODULES if "._" not in name]
    for module in map(importlib.import_module, ["sampled_softmax", *public]):
        assert not [name for name in module.__all__ if not re.search(rf"\b{name}\b", page)]


def test_the_library_imports_nothing_of_the_harness():
    code = "import sys, sampled_softmax; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"sampled_softmax.harness", "datasets", "matplotlib"} & set(loaded)
