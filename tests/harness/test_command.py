"""The command, end to end, on a tiny corpus."""

import importlib.util
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

from sampled_softmax.harness.cli import main
from sampled_softmax.harness.config import Config, read_toml, updated
from sampled_softmax.harness.data.corpus import load_corpus
from sampled_softmax.harness.reports import perplexity as report
from sampled_softmax.harness.reports.variance import enough
from sampled_softmax.harness.training import comparison, variance
from sampled_softmax.harness.training.methods import METHODS, parse_method
from sampled_softmax.harness.training.model import LanguageModel
from sampled_softmax.harness.training.trainer import Trainer

pytestmark = pytest.mark.cpu


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def flags(text_file, out):
    small = "--steps 40 --width 16 --num-samples 8 --batch-size 8 --sequence-length 16"
    small += " --lr 0.04 --eps 1e-8"
    return ["--data", str(text_file), "--out", str(out), "--threads", "1", *small.split()]


def runs(out):
    return json.loads((out / "results.json").read_text(), parse_constant=pytest.fail)["runs"]


def refusal(capsys, *args):
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, args)))
    *notes, line = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and len(notes) <= 1
    return line


def test_every_method_learns_and_is_reported(flags, out, capsys):
    main(["compare", *flags, "--methods", *METHODS, "--steps", "120"])
    assert [run["method"] for run in runs(out)] == list(METHODS)
    assert all(
        1.8 < run["valid_perplexity"] < 5 for run in runs(out) if run["method"] != "importance"
    )
    assert "css-bernoulli" in capsys.readouterr().out and (out / "perplexity.png").exists()
    results = json.loads((out / "results.json").read_text())
    assert (results["format"], results["corpus"]["vocab_size"]) == (1, 42)
    assert results["config"]["width"] == 16 and results["versions"]["torch"] in torch.__version__


@pytest.mark.parametrize(
    "more",
    [
        "--model transformer",
        "--model transformer --tied --precision bfloat16",
        "--tied --precision float16",
    ],
)
def test_models_and_precisions(more, flags, out):
    main(
        [
            "compare",
            *flags,
            *more.split(),
            "--methods",
            "full",
            "default",
            "--dropout",
            "0.05",
            "--steps",
            "120",
        ]
    )
    assert all(1.8 < run["valid_perplexity"] < 5 for run in runs(out))  # below 2 would be peeking


def test_methods_share_weights_batches_and_optimizer(flags, out):
    main(["compare", *flags, "--steps", "10", "--methods", "full", "default:num_samples=42"])
    full, every_class = runs(out)
    assert every_class["valid_perplexity"] == pytest.approx(full["valid_perplexity"], rel=1e-3)


def test_divergence_is_reported_and_the_rest_go_on(flags, out, capsys):
    main(["compare", *flags, "--methods", "css:lr=1e30", "css", "--seeds", "0", "1"])
    assert [run["diverged"] for run in runs(out)] == [True, False] * 2
    table = capsys.readouterr().out.splitlines()
    assert "diverged" in table[2] and "±" in table[3] and runs(out)[0]["valid_perplexity"] is None


def test_a_time_budget_and_tensorboard(flags, out):
    main(["train", *flags, "--seconds", "0.05", "--tensorboard", "--evals", "1"])
    (run,) = runs(out)
    logged = EventAccumulator(str(out / "default-seed0")).Reload().Scalars("valid_perplexity")
    assert run["train_seconds"] >= 0.05 and logged[-1].value == pytest.approx(
        run["valid_perplexity"]
    )


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_resuming_ends_with_the_numbers_of_an_unbroken_run(stop, flags, out, tmp_path, monkeypatch):
    flags = [
        "compare",
        *flags,
        "--methods",
        "css",
        "adaptive",
        "--steps",
        "150",
        "--dropout",
        "0.1",
    ]
    command = [sys.executable, "-m", "sampled_softmax", *flags, "--checkpoint-seconds", "0.05"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not (out / "adaptive-seed0" / "checkpoint.pt").exists() and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode != 0 and len(runs(out)) == 1
    main([*flags, "--out", str(unbroken := tmp_path / "unbroken")])
    trained, train = [], comparison.train
    monkeypatch.setattr(comparison, "train", lambda t, *rest: trained.append(t) or train(t, *rest))
    main(["compare", "--resume", "--out", str(out)])
    assert [trainer.method.name for trainer in trained] == ["adaptive"]

    def numbers(folder):
        saved = torch.load(folder / "adaptive-seed0" / "checkpoint.pt", weights_only=True)
        lines = (folder / "adaptive-seed0" / "metrics.jsonl").read_text().splitlines()
        metrics = [json.loads(line) | {"train_seconds": 0} for line in lines]
        return saved["model"], metrics, [run["test_perplexity"] for run in runs(folder)]

    assert_close(numbers(out), numbers(unbroken), rtol=0, atol=0)


def test_resuming_adds_seeds_and_methods(flags, out):
    main(["compare", *flags, "--steps", "2", "--methods", "css"])
    for more in (["--seeds", "5"], ["--methods", "full"]):
        main(["compare", "--resume", "--out", str(out), *more])
    done = [(run["method"], run["seed"]) for run in runs(out)]
    assert done == [("css", 0), ("css", 5), ("full", 0), ("full", 5)]


def test_a_folder_is_guarded(flags, out, text_file, capsys):
    main(["train", *flags])
    (out / "notes.txt").write_text("mine")
    assert "--overwrite" in refusal(capsys, "train", *flags)
    assert "lr was 0.04 and is now 0.1" in refusal(capsys, "train", *flags, "--resume", "--lr", 0.1)
    checkpoint = out / "default-seed0" / "checkpoint.pt"
    checkpoint.write_bytes(checkpoint.read_bytes()[:-99])
    assert "truncated" in refusal(capsys, "evaluate", out)
    torch.save({"format": 2}, checkpoint)
    assert "upgrade" in refusal(capsys, "evaluate", out)
    text_file.write_text(text_file.read_text() + "more\n")
    assert "data or its tokenizer changed" in refusal(capsys, "train", *flags, "--resume")
    main(["train", *flags, "--overwrite", "--method", "css"])
    assert (out / "notes.txt").exists() and not checkpoint.exists() and len(runs(out)) == 1


def test_evaluating_a_checkpoint_on_other_text(flags, out, tmp_path, capsys):
    main(["train", *flags])
    (other := tmp_path / "other.txt").write_text("w1 w2 w4 new")
    capsys.readouterr()
    main(["evaluate", str(out)])
    own = [json.loads(line)["perplexity"] for line in capsys.readouterr().out.splitlines()]
    assert own == [runs(out)[0]["valid_perplexity"], runs(out)[0]["test_perplexity"]]
    main(["evaluate", str(out), "--data", str(other)])
    line, saved = (
        json.loads(capsys.readouterr().out),
        torch.load(out / "default-seed0" / "checkpoint.pt"),
    )
    config = updated(Config(), saved["config"])
    model = LanguageModel(config, parse_method("default", config), saved["counts"]).eval()
    model.load_state_dict(saved["model"])
    ids = torch.tensor(
        list(map(saved["vocabulary"].index, ["<eos>", "w1", "w2", "w4", "<unk>", "<eos>"]))
    )
    log_probs = model.head.log_prob(model.hidden(ids[None, :-1], ())[0])[0, range(5), ids[1:]]
    assert line["perplexity"] == pytest.approx((-log_probs.mean()).exp().item(), rel=1e-4)
    assert (line["tokens"], line["unknown_rate"]) == (5, 0.2)


@pytest.mark.parametrize(
    "more, message",
    [
        ("--stepz 3", "nearest valid one is '--steps'"),
        ("--steps 0", "steps must be positive"),
        ("--steps x", "invalid int"),
        ("--lr nan", "lr must be positive"),
        ("--eps best", "eps must be positive or auto"),
        ("--method tensorflo", "nearest valid one is 'tensorflow'"),
        ("--method css:groups=0", "groups must be"),
        ("--method css:sample=1", "'sampling'"),
        ("--method adaptive:groups=3", "multiple of"),
        ("--method adaptive-softmax --tied", "cannot be tied"),
        ("--model transformer --heads 5", "multiple of heads"),
        ("--batch-size 9999", "too little text for one batch"),
        ("--device nowhere", "cannot use device"),
        ("--encoding nothing", "unknown encoding"),
        ("--data missing.txt", "no such file"),
        ("--data an/example", "offline mode is enabled"),
        ("--config missing.toml", "cannot read missing.toml"),
        ("--resume", "nothing to resume"),
    ],
)
def test_impossible_settings_get_one_line(more, message, flags, out, capsys):
    assert message in refusal(capsys, "train", *flags, *more.split())
    assert not out.exists()


def test_config_files(flags, out, tmp_path, capsys):
    path = tmp_path / "é [1].toml"
    path.write_bytes(
        "# réglages\r\nsteps = 999\r\nevals = 2\r\nseeds = [3]\r\n".encode("utf-8-sig")
    )
    main(["train", "--config", str(path), *flags])
    assert [(run["steps"], run["seed"], len(run["history"])) for run in runs(out)] == [(40, 3, 2)]
    for text, message in [
        ("widht = 3", "nearest valid one is 'width'"),
        ("evals = true", "evals must be of type int"),
        ('column = "C:\\temp\\new"', "single quotes"),
    ]:
        path.write_text(text)
        assert message in refusal(capsys, "train", "--config", path, *flags)


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[2].glob("configs/*.toml")), ids=str)
def test_the_shipped_configs_load(path):
    config = updated(Config(), read_toml(path))
    assert all(parse_method(label, config) for label in config.methods)


def test_a_missing_extra_gets_one_line(monkeypatch, capsys):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert ".[experiments]" in refusal(capsys, "compare")


def test_users_text_stays_text_in_the_report(flags, out):
    main(["train", *flags, "--steps", "2"])
    results = json.loads((out / "results.json").read_text())
    results["config"]["data"] = "<script>$\\x$</script>"
    report.write(results, out)
    page = (out / "report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page


def test_row_samples_are_checked_against_a_sample_that_auto_would_draw(flags, out, capsys):
    main(["train", *flags, "--num-samples", "auto", "--method", "indexed:row_samples=9"])
    assert not runs(out)[0]["diverged"]
    too_many = "--overwrite", "--method", "indexed:row_samples=9"
    assert "more than Indexed's 9 row_samples" in refusal(capsys, "train", *flags, *too_many)


def test_variance(flags, out, tmp_path, capsys):
    plan = ["--samples", "2", "32", "--draws", "4", "--warmup", "4", "--batches", "1"]
    main(["variance", *flags, *plan])
    stages = json.loads((out / "variance.json").read_text())["stages"]
    assert [stage["stage"] for stage in stages] == ["start", "middle", "end"]
    for few, many in report.by_method(stages[2]["records"]).values():
        assert many["weight_mse"]["value"] < few["weight_mse"]["value"]
    assert "m is enough when" in capsys.readouterr().out and (out / "variance.png").exists()
    main(["train", *flags, "--out", str(tmp_path / "run")])
    main(
        ["variance", "--checkpoint", str(tmp_path / "run"), "--out", str(out), "--overwrite", *plan]
    )
    (saved,) = json.loads((out / "variance.json").read_text())["stages"]
    assert saved["minibatch_noise"] == pytest.approx(stages[2]["minibatch_noise"])


def test_minibatch_noise_is_the_variance_between_batches():
    head = variance.lib.SampledSoftmax(3, 5).eval()
    batches = [(torch.randn(16, 3) + 1, torch.randint(2, (16,))) for _ in range(1000)]
    grads = torch.stack([torch.autograd.grad(head(*batch), head.weight)[0] for batch in batches])
    estimates = torch.tensor([variance._minibatch_noise(head, *batch) for batch in batches])
    assert (estimates * grads.square().sum((1, 2))).mean() == pytest.approx(
        float(grads.var(0).sum()), rel=0.08
    )


def test_enough_means_enough_at_every_stage():
    def stage(*errors):
        records = [{"method": "a", "num_samples": m, "weight_mse": {"value": e}} for m, e in errors]
        return {"minibatch_noise": 2.0, "records": records}

    early, late = stage((8, 0.1), (16, 0.1)), stage((8, 0.3), (16, 0.19))
    assert enough([early, late]) == {"a": "m = 16 is enough"}
    assert enough([early, stage((8, 0.1), (16, 0.21))]) == {"a": "needs m > 16"}


def test_bench_measures_and_skips(out, capsys):
    names = ["--contenders", "ours", "tensorflow", "full", "--rounds", "2", "--out", str(out)]
    main(["bench", "--shapes", "200000,2,1000000,4", *names, "--tensorflow-python", "/bin/false"])
    ours, tensorflow, full = json.loads((out / "bench.json").read_text())["rows"]
    assert (
        len(ours["rounds_ms"]) == 2 and "skipped" in tensorflow and "too large" in full["skipped"]
    )
    assert capsys.readouterr().out.count("skipped") == 2 and (out / "bench.png").exists()


def test_a_checkpoint_sends_other_ranks_only_tensors_on_the_host(text_file):
    class OnDevice(torch.Tensor):
        def cpu(self):
            return self.as_subclass(torch.Tensor)

    config = Config(str(text_file), width=4)
    trainer = Trainer(config, load_corpus(config), parse_method("default", config), 0)
    trainer.state = (torch.zeros(1).as_subclass(OnDevice),)
    trainer.model.head.proposal.counts = trainer.model.head.proposal.counts.as_subclass(OnDevice)
    (sent,) = trainer.state_dict()["ranks"]
    assert {type(each) for each in (*sent["state"], *sent["proposal"].values())} == {torch.Tensor}
