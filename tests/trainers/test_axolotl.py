"""The plugin, under Axolotl's own command."""

import json
import os
import subprocess
import sys

import pytest
import yaml
from trl_trainers import PAIRS, saved_model

CLASSES = 8209  # enough for the default to sample
CONFIG = {
    "sequence_len": 16,
    "micro_batch_size": 4,
    "gradient_accumulation_steps": 2,
    "max_steps": 2,
    "save_steps": 2,
    "logging_steps": 1,
    "learning_rate": 1e-4,
    "optimizer": "adamw_torch",
    "bf16": False,
    "dataset_num_proc": 1,
    "dataloader_num_workers": 0,
}
FIELDS = {"field_prompt": "prompt", "field_chosen": "chosen", "field_rejected": "rejected"}
FORMATS = {f"{name}_format": f"{{{name}}}" for name in ("prompt", "chosen", "rejected")}
TASKS = {
    "sft": ({"type": "completion", "field": "chosen"}, {}),
    "dpo": ({"type": FIELDS | FORMATS, "split": "train"}, {"rl": "dpo"}),
}


def train(folder, task, **options):
    saved_model(folder / "model", "llama", vocab_size=CLASSES)
    data = folder / "data.jsonl"
    rows = [dict(zip(PAIRS, row, strict=True)) for row in zip(*PAIRS.values(), strict=True)]
    data.write_text("".join(json.dumps(row) + "\n" for row in rows))
    dataset, of_task = TASKS[task]
    out = folder / "-".join(["out", *options])
    config = CONFIG | of_task | options
    config |= {"base_model": str(folder / "model"), "output_dir": str(out)}
    config["datasets"] = [{"path": str(data), "ds_type": "json", **dataset}]
    (folder / "config.yml").write_text(yaml.safe_dump(config))
    command = [sys.executable, "-m", "axolotl.cli.train", "config.yml"]
    variables = os.environ | {"AXOLOTL_DO_NOT_TRACK": "1"}
    return out, subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)


def first_log(folder, task, **options):
    out, done = train(folder, task, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert "sampled_softmax.patch" not in done.stdout + done.stderr
    return json.loads((out / "checkpoint-2" / "trainer_state.json").read_text())["log_history"][0]


@pytest.mark.parametrize("task", TASKS)
def test_one_line_samples_the_gradient_and_keeps_the_loss(task, tmp_path):
    true, ours = first_log(tmp_path, task), first_log(tmp_path, task, sampled_softmax=True)
    assert ours["loss"] == pytest.approx(true["loss"], rel=1e-5)
    assert 1e-5 < abs(ours["grad_norm"] / true["grad_norm"] - 1) < 0.05


def test_another_fused_loss_is_an_error(tmp_path):
    _, done = train(tmp_path, "sft", sampled_softmax=True, chunked_cross_entropy=True)
    assert done.returncode and "turn one off" in done.stdout + done.stderr
