"""Files that a release wrote still open. The samples are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from sampled_softmax import Adaptive, SampledSoftmax
from sampled_softmax.harness.cli import main

SAMPLE = Path(__file__).parent / "data" / "format-1"


def test_a_layers_state_dict():
    (path,) = SAMPLE.glob("run/*/checkpoint.pt")
    model = torch.load(path, weights_only=True)["model"]
    saved = {key.removeprefix("head."): model[key] for key in model if key.startswith("head.")}
    head = SampledSoftmax(2, 8, 3, proposal=Adaptive(8, 2, clusters=2))
    head.load_state_dict(saved)
    assert (head.proposal.steps, head.proposal.counts.sum()) == (6, 48)
    assert torch.equal(head.proposal.probs, saved["proposal.probs"])


def test_a_run_resumes_and_evaluates(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(SAMPLE, tmp_path / "copy"))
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
