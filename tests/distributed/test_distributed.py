"""Real ranks, started by torchrun, on gloo over loopback. The checks are in ranks.py."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

CHECKS = [
    "ranks_draw_different_candidates",
    "replicas_get_the_mean_gradient_and_stay_identical",
    "sparse_steps_send_nothing_of_the_tables_size",
    "fsdp2_equals_ddp",
    "the_sharded_layer_with_every_class_is_the_plain_one",
    "the_sharded_layer_scores_and_filters_as_the_plain_one",
    "the_sharded_estimate_of_z_is_unbiased",
    "thinned_shards_have_the_same_loss_and_mean_gradient",
    "plain_ddp_leaves_each_rank_its_proposal",
    "fsdp2_loads_from_rank_0",
    "fsdp2_in_bfloat16_has_the_gradients_of_float32",
    "bfloat16_replicas_round_alike",
    "a_device_mesh_bounds_the_average",
    "an_overflow_on_one_shard_stops_every_rank",
    "one_call_clips_a_model_with_shards",
    "an_ignored_row_may_hold_nan",
    "the_usual_checkpoint_resumes_shards",
    "the_releases_shards_go_on_as_they_did",
    "a_patched_model_under_ddp_and_fsdp2",
    "save",
    "plain_ddp_and_fsdp_refuse_sparse_gradients",
]
RANKS = Path(__file__).parents[1] / "helpers" / "ranks.py"


def torchrun(ranks, *args):
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        *loopback,
        f"--nproc-per-node={ranks}",
    ]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    return subprocess.run(
        [*command, *map(str, args)], capture_output=True, text=True, timeout=200, env=env
    )


@pytest.fixture(scope="module")
def two_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    return folder, torchrun(2, RANKS, folder, *CHECKS)


@pytest.mark.parametrize("check", CHECKS)
def test_two_ranks(check, two_ranks):
    assert two_ranks[1].stdout.count(f"passed {check}\n") == 2, two_ranks[1].stderr


def test_a_sharded_checkpoint_loads_on_three_ranks(two_ranks):
    result = torchrun(3, RANKS, two_ranks[0], "load")
    assert result.stdout.count("passed load\n") == 3, result.stderr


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
