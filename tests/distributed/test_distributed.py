"""Two ranks on gloo, or on NCCL one for each card."""

import json
import re
import sys
from pathlib import Path

import pytest
import torch
from ranks import torchrun

ON_EACH_RANK = Path(__file__).with_name("on_each_rank.py")
NAMES = re.findall(r"^def (test_\w+)", ON_EACH_RANK.read_text("utf-8"), re.M)


def outcomes(ranks, folder, device, *options):
    """Each test's name and outcome, once for each rank, and all that was printed."""
    flags = [f"--device={device}", "-p", "no:cacheprovider", "-v", "--color=no", *options]
    logs = ["--redirects=3", f"--log-dir={folder}/{ranks}-ranks"]
    done = torchrun(ranks, *logs, "-m", "pytest", ON_EACH_RANK, *flags, SHARED_FOLDER=str(folder))
    printed = "".join(each.read_text() for each in folder.glob(f"{ranks}-ranks/**/std*.log"))
    return re.findall(r"::(test_\w+) (PASSED|SKIPPED|FAILED|ERROR)", printed), printed + done.stderr


@pytest.fixture(scope="module")
def run(tmp_path_factory, pytestconfig):
    device, folder = pytestconfig.option.device, tmp_path_factory.mktemp("ranks")
    ranks = 2 if device == "cpu" else min(2, torch.accelerator.device_count())
    return ranks, folder, *outcomes(ranks, folder, device)


@pytest.mark.xdist_group("ranks")
@pytest.mark.parametrize("name", NAMES)
def test_on_each_rank(name, run):
    ranks, _, found, printed = run
    if (name, "SKIPPED") in found:
        pytest.skip("it needs other ranks")
    assert found.count((name, "PASSED")) == ranks, printed


@pytest.mark.cpu
def test_a_sharded_checkpoint_loads_on_three_ranks(run):
    found, printed = outcomes(3, run[1], "cpu", "-k", "checkpoint_loads")
    assert [outcome for _, outcome in found] == ["PASSED"] * 3, printed


@pytest.mark.cpu
def test_the_harness_trains_and_one_rank_writes(text_file, tmp_path):
    flags = [
        "--data",
        text_file,
        "--out",
        tmp_path / "out",
        "--steps",
        100,
        "--width",
        16,
        "--lr",
        0.05,
    ]
    flags += ["--num-samples", 8, "--batch-size", 8, "--tied", "--methods", "full", "default"]
    result = torchrun(2, "-m", "sampled_softmax", "compare", *flags)
    assert result.returncode == 0 and result.stdout.count("valid perplexity") == 1, result.stderr
    results = json.loads((tmp_path / "out" / "results.json").read_text())
    assert [run["valid_perplexity"] < 5 for run in results["runs"]] == [True, True]
    assert len(torch.load(tmp_path / "out" / "default-seed0" / "checkpoint.pt")["ranks"]) == 2


THEN_THREADS = """
import gc
from pathlib import Path
from sampled_softmax.harness.cli import main
gc.disable()  # or the result depends on when it happens to run
main()
print("threads:", [each.read_text() for each in Path("/proc/self/task").glob("*/comm")])
"""


@pytest.mark.cpu
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the threads' names from /proc")
def test_no_thread_of_gloo_outlives_the_harness(text_file, tmp_path):
    """One that wakes while Python exits aborts the process, after a run that went well."""
    (script := tmp_path / "then_threads.py").write_text(THEN_THREADS)
    flags = ["--data", text_file, "--out", tmp_path / "out", "--steps", 2, "--width", 16]
    result = torchrun(2, script, "train", *flags, "--num-samples", 8, "--batch-size", 8)
    assert result.stdout.count("threads:") == 2, result.stderr
    assert "gloo" not in result.stdout
