"""The documented model gets one large batch's gradient from Trainer's accumulated ones."""

import re
from pathlib import Path

import pytest
import torch
import transformers
from torch.testing import assert_close

pytestmark = [pytest.mark.cpu, pytest.mark.filterwarnings("ignore")]
PAGE = Path(__file__).parents[2] / "docs" / "compatibility.md"
CLASSES, STEPS = 30, 4  # fewer classes than samples, so that no draw adds noise


@pytest.fixture
def documented(monkeypatch):
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "no")
    blocks, names = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S), {}
    exec(next(block for block in blocks if "accepts_loss_kwargs" in block), names)
    return names["Model"]


def gradients(model, labels, folder):
    """Trainer's, from the step that it takes, and the exact one of all rows at once."""
    ids, params = torch.randint(CLASSES, labels.shape), list(model.parameters())
    logits = model.head.logits(model.body(ids))
    loss = torch.nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten())
    whole, before = torch.autograd.grad(loss, params), [param.detach().clone() for param in params]
    arguments = transformers.TrainingArguments(
        folder,
        use_cpu=True,
        max_steps=1,
        per_device_train_batch_size=len(labels) // STEPS,
        gradient_accumulation_steps=STEPS,
        max_grad_norm=0,
        lr_scheduler_type="constant",
        save_strategy="no",
        report_to=[],
        disable_tqdm=True,
    )
    rows = [{"input_ids": x, "labels": y} for x, y in zip(ids, labels, strict=True)]
    optimizers = torch.optim.SGD(params, lr=1.0), None
    transformers.Trainer(model, arguments, train_dataset=rows, optimizers=optimizers).train()
    assert model.head.proposal.steps == STEPS
    return [old - new.detach() for old, new in zip(before, params, strict=True)], list(whole)


def test_a_mean_loss_with_the_attribute(documented, tmp_path):
    assert_close(*gradients(documented(CLASSES), torch.randint(CLASSES, (8, 6)), tmp_path))


def test_without_the_attribute_a_mean_loss_is_too_large(documented, tmp_path):
    del documented.accepts_loss_kwargs
    accumulated, whole = gradients(documented(CLASSES), torch.randint(CLASSES, (8, 6)), tmp_path)
    assert_close(accumulated, [STEPS * each for each in whole])


def test_a_sum_over_num_items_in_batch_with_uneven_padding(documented, tmp_path):
    del documented.accepts_loss_kwargs

    class Summed(documented):
        def forward(self, input_ids, labels, **kwargs):
            total = self.head(self.body(input_ids), labels)
            return {"loss": total / kwargs["num_items_in_batch"]}

    labels = torch.randint(CLASSES, (8, 8))
    labels[torch.ones(8, 8).triu(1).bool()] = -100
    assert_close(*gradients(Summed(CLASSES, reduction="sum"), labels, tmp_path))
