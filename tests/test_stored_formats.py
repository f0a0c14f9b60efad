"""Files that a release wrote still open. The samples are never regenerated."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from releases import (
    FIRST,
    FOURTH,
    LATER_LAYERS,
    LATER_PATCHES,
    LAYERS,
    PATCHES,
    SECOND,
    THIRD,
    build,
    records,
    train,
    tune,
)
from torch.testing import assert_close

from sampled_softmax import Adaptive, SampledSoftmax, unpatch
from sampled_softmax.harness.cli import main

pytestmark = pytest.mark.cpu

SAMPLES = [(FIRST, name) for name in LAYERS]
SAMPLES += [(sample, name) for sample in (SECOND, FOURTH) for name in LAYERS | LATER_LAYERS]
PATCHED = [(THIRD, name) for name in PATCHES] + [(FOURTH, name) for name in PATCHES | LATER_PATCHES]


def test_a_layers_state_dict():
    (path,) = FIRST.glob("run/*/checkpoint.pt")
    model = torch.load(path, weights_only=True)["model"]
    saved = {key.removeprefix("head."): model[key] for key in model if key.startswith("head.")}
    head = SampledSoftmax(2, 8, 3, proposal=Adaptive(8, 2, clusters=2))
    head.load_state_dict(saved)
    assert (head.proposal.steps, head.proposal.counts.sum()) == (6, 48)
    assert torch.equal(head.proposal.probs, saved["proposal.probs"])


def test_a_run_resumes_and_evaluates(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FIRST, tmp_path / "copy"))
    results = json.loads(Path("run/results.json").read_text())
    (run,), results["runs"] = results["runs"], []  # as if stopped after the last checkpoint
    Path("run/results.json").write_text(json.dumps(results))
    main(["train", "--resume", "--out", "run"])
    (resumed,) = json.loads(Path("run/results.json").read_text())["runs"]
    assert resumed["history"] == run["history"]
    capsys.readouterr()
    main(["evaluate", "run"])
    test = json.loads(capsys.readouterr().out.splitlines()[-1])["perplexity"]
    assert test == pytest.approx(run["test_perplexity"], rel=1e-5)


@pytest.mark.parametrize("form", ["pt", "pickle"])
@pytest.mark.parametrize("sample, name", SAMPLES, ids=lambda each: Path(each).name)
def test_a_layer_and_its_optimizer_go_on_as_they_did(sample, name, form):
    if form == "pickle":
        head, optimizer = torch.load(sample / f"{name}.pickle", weights_only=False)
    else:
        (head, optimizer), saved = build(name), torch.load(sample / f"{name}.pt")
        head.resize(len(saved["head"]["weight"]))
        head.load_state_dict(saved["head"])
        optimizer.load_state_dict(saved["optimizer"])
    assert_close(head.state_dict(), torch.load(sample / f"{name}.pt")["head"], rtol=0, atol=0)
    tolerance = 0.03 if name == "bfloat16" else 1e-4  # its steps were rounded to the nearest
    later = torch.load(sample / f"{name}.later.pt")
    assert (head.weight - later).abs().max() > 3 * tolerance
    assert_close(train(head, optimizer, 5), later, rtol=0, atol=tolerance)


@pytest.mark.parametrize("sample, name", PATCHED, ids=lambda each: Path(each).name)
def test_a_patched_model_goes_on_as_it_did(sample, name):
    model = torch.load(sample / f"patched-{name}.pickle", weights_only=False)
    later = torch.load(sample / f"patched-{name}.later.pt")
    assert (model.head.weight - later).abs().max() > 0.01
    assert_close(tune(model, 5), later, rtol=0, atol=1e-4)
    assert b"sampled_softmax" not in pickle.dumps(unpatch(model))


@pytest.mark.parametrize("sample", [FIRST, SECOND, FOURTH])
def test_the_public_records(sample):
    loaded = torch.load(sample / "records.pickle", weights_only=False)
    assert [*map(type, loaded)] == [*map(type, records())]
    assert_close(loaded, records())


def test_an_interrupted_run_ends_as_the_unbroken_one_did(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIRST, tmp_path / "copy"))
    main(["compare", "--resume", "--out", "interrupted"])
    ours, theirs = (
        [
            run["test_perplexity"]
            for run in json.loads(Path(name, "results.json").read_text())["runs"]
        ]
        for name in ("interrupted", "unbroken")
    )
    assert len(ours) == 2 and ours == pytest.approx(theirs, rel=1e-5)
