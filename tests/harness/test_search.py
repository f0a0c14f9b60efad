"""The search for each method's learning rate and eps."""

import json
import math

import pytest
import torch

from sampled_softmax.harness.cli import main
from sampled_softmax.harness.training import comparison
from sampled_softmax.harness.training.search import MAX_TRIALS, Setting, best, search
from sampled_softmax.harness.training.trainer import Trainer

pytestmark = pytest.mark.cpu
START = Setting(lr=0.02, eps=1e-6)


@pytest.fixture
def command(text_file):
    small = "--steps 12 --width 8 --num-samples 8 --batch-size 8 --sequence-length 16 --evals 1"
    return ["compare", "--data", str(text_file), "--threads", "1", *small.split()]


def results_in(folder):
    return json.loads((folder / "results.json").read_text())


def without_times(records):
    return [record | {"train_seconds": None, "history": None} for record in records]


@pytest.mark.parametrize("optimum", [START, Setting(0.64, 1e-9), Setting(0.00125, 1e-3)])
def test_it_widens_until_the_best_is_not_at_an_end(optimum):
    def score(setting):
        x, y = math.log2(setting.lr / optimum.lr), math.log10(setting.eps / optimum.eps)
        return x * x + y * y + x * y / 2

    assert best(search(score, START)) == optimum


def test_it_leaves_rates_that_diverge():
    def score(setting):
        return math.inf if setting.lr > 0.003 else abs(math.log(setting.lr / 0.00125))

    assert best(search(score, START, ["lr"])) == Setting(0.00125, START.eps)
    assert len(search(lambda _: math.inf, START)) == MAX_TRIALS


def test_each_method_runs_at_its_own_best(command, tmp_path, capsys):
    main([*command, "--methods", "full", "css", "--seeds", "0", "1", "--out", str(tmp_path)])
    results, table = results_in(tmp_path), capsys.readouterr().out
    for run in results["runs"]:
        trials = [trial for trial in results["trials"] if trial["method"] == run["method"]]
        scores = {(each["lr"], each["eps"]): each["valid_perplexity"] for each in trials}
        lr, eps = min(scores, key=scores.get)
        assert (run["lr"], run["eps"]) == (lr, eps)
        assert (run["valid_perplexity"] == scores[lr, eps]) == (run["seed"] == 0)
        assert run["test_perplexity"] and not any("test_perplexity" in each for each in trials)
        for other in (lr * 2, eps), (lr / 2, eps), (lr, eps * 10), (lr, eps / 10):
            assert any(each == pytest.approx(other, rel=1e-9, abs=0) for each in scores)
        assert f"{lr:g}" in table and f"{eps:g}" in table

        saved = torch.load(tmp_path / f"{run['method']}-seed{run['seed']}" / "checkpoint.pt")
        body, tables = saved["optimizer"]["param_groups"]
        assert (body["eps"], tables["eps"]) == (1e-8, eps)
    assert len(list(tmp_path.glob("*-seed*"))) == 4  # no trial's folder is left
    assert "The search" in (tmp_path / "report.html").read_text()


def test_what_the_user_gives_is_not_searched(command, tmp_path):
    main([*command, "--lr", "0.03", "--methods", "full", "css:eps=1e-5", "--out", str(tmp_path)])
    results = results_in(tmp_path)
    assert {(each["method"], each["lr"]) for each in results["trials"]} == {("full", 0.03)}
    assert (results["runs"][1]["lr"], results["runs"][1]["eps"]) == (0.03, 1e-5)


def test_an_interrupted_search_ends_as_an_unbroken_one(command, tmp_path, monkeypatch):
    unbroken, broken = tmp_path / "unbroken", tmp_path / "broken"
    command += ["--methods", "default", "--checkpoint-seconds", "1e-9"]
    main([*command, "--out", str(unbroken)])
    steps, step = [], Trainer.step

    def counted(trainer):
        steps.append(trainer.steps)
        if len(steps) == 30:  # in the third trial
            raise KeyboardInterrupt
        return step(trainer)

    monkeypatch.setattr(comparison.Trainer, "step", counted)
    with pytest.raises(SystemExit):
        main([*command, "--out", str(broken)])
    assert len(results_in(broken)["trials"]) == 2
    main(["compare", "--resume", "--out", str(broken)])
    for key in ("trials", "runs"):
        assert without_times(results_in(broken)[key]) == without_times(results_in(unbroken)[key])
    assert len(steps) == 12 * len(results_in(broken)["trials"]) + 1  # only one was repeated
