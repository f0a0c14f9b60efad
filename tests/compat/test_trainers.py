"""Sparse gradients and RowAdam inside Lightning and the Transformers Trainer."""

from types import SimpleNamespace

import accelerate
import lightning
import pytest
import torch
import transformers
from lightning.pytorch.plugins import FSDPPrecision, MixedPrecision
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn
from torch.testing import assert_close

from sampled_softmax import Indexed, SampledSoftmax, compat
from sampled_softmax.optim import RowAdam

pytestmark = [pytest.mark.cpu, pytest.mark.filterwarnings("ignore")]
TOKENS = torch.randint(50, (16, 6), generator=torch.Generator().manual_seed(0))
ROWS = [{"tokens": row, "labels": row * 7 + 1} for row in TOKENS]
CLIP = 0.05


class Model(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.mix = nn.Embedding(400, 8, sparse=True), nn.Linear(8, 8)
        self.head = SampledSoftmax(8, 400, 32, proposal=Indexed(400, 8, 9), sparse=True)
        self.norms, self.dtypes = [], set()

    def forward(self, tokens, labels):
        hidden = self.mix(self.table(tokens))
        self.dtypes.add(hidden.dtype)
        return {"loss": self.head(hidden, labels)}

    def training_step(self, batch):
        torch.manual_seed(int(self.head.proposal.steps))  # Lightning does not save the generator
        return self(**batch)["loss"]

    def configure_optimizers(self):
        optimizer = RowAdam(self.parameters(), lr=0.05)
        update = optimizer._prepare

        def watched(groups):
            assert self.head.weight.grad.is_sparse and self.table.weight.grad.is_sparse
            self.norms.append(
                torch.cat([p.grad.to_dense().flatten() for p in self.parameters()]).norm()
            )
            update(groups)

        optimizer._prepare = watched
        return optimizer


def under_lightning(folder, precision, resume):
    model, dtype = Model(), str(precision).removeprefix("torch.")
    scaler = torch.GradScaler("cpu", 1024.0) if dtype == "float16" else None
    plugins = {"float16": "16-mixed", "bfloat16": "bf16-mixed"}
    saver = lightning.pytorch.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=3,
        gradient_clip_val=CLIP,
        accumulate_grad_batches=2,
        plugins=[MixedPrecision(plugins[dtype], "cpu", scaler)] if dtype in plugins else None,
        callbacks=[saver],
        logger=False,
        enable_progress_bar=False,
    )
    compat.clip_sparse_gradients_in(trainer)
    loader = torch.utils.data.DataLoader(ROWS, 4)
    trainer.fit(model, loader, ckpt_path=folder / "epoch=0.ckpt" if resume else None)
    return model


def under_transformers(folder, precision, resume):
    model = Model()
    arguments = transformers.TrainingArguments(
        folder,
        use_cpu=True,
        num_train_epochs=3,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        max_grad_norm=CLIP,
        bf16=precision == torch.bfloat16,
        save_steps=3,
        report_to=[],
        disable_tqdm=True,
    )
    optimizers = model.configure_optimizers(), None
    trainer = transformers.Trainer(model, arguments, train_dataset=ROWS, optimizers=optimizers)
    compat.clip_sparse_gradients_in(trainer)
    trainer.train(resume_from_checkpoint=str(folder / "checkpoint-3") if resume else None)
    return model


@pytest.mark.parametrize(
    "train, precision",
    [
        *((under_lightning, each) for each in (torch.float32, torch.bfloat16, torch.float16)),
        *((under_transformers, each) for each in (torch.float32, torch.bfloat16)),
    ],
)
def test_clipping_accumulation_precision_and_resuming(train, precision, tmp_path, monkeypatch):
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "no")
    whole = train(tmp_path, precision, resume=False)
    assert whole.dtypes == {precision} and whole.head.proposal.steps == 12
    assert_close(torch.stack(whole.norms), torch.full((6,), CLIP))
    batch = TOKENS, TOKENS * 7 + 1
    assert whole.eval()(*batch)["loss"] < Model().eval()(*batch)["loss"] - 0.5

    resumed = train(tmp_path, precision, resume=True)
    assert len(resumed.norms) in (3, 4)
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_another_object_is_refused():
    with pytest.raises(TypeError, match="expected a Lightning or Transformers Trainer"):
        compat.clip_sparse_gradients_in(nn.Linear(1, 1))


def with_gradient(sparse):
    """A table whose gradient has norm 2."""
    table = nn.Embedding(3, 4, sparse=sparse)
    table(torch.tensor([1])).sum().backward()
    return table.weight


def test_lightnings_fsdp_plugin_still_refuses_to_clip_shards():
    trainer = SimpleNamespace(precision_plugin=FSDPPrecision("32-true"))  # a real one needs a GPU
    compat.clip_sparse_gradients_in(trainer)
    with pytest.raises(MisconfigurationException, match="FSDPPrecision"):
        trainer.precision_plugin.clip_gradients(torch.optim.SGD([with_gradient(False)]), 1.0)


@pytest.mark.parametrize("sparse", [False, True])
def test_an_accelerator_clips_dense_gradients_in_its_own_way(sparse):
    class LeavesItToItsEngine(accelerate.Accelerator):  # as under DeepSpeed
        def clip_grad_norm_(self, parameters, max_norm, norm_type=2):
            pass

    compat.clip_sparse_gradients_in(accelerator := LeavesItToItsEngine(cpu=True))
    accelerator.clip_grad_norm_(iter([weight := with_gradient(sparse)]), 1.0)
    assert weight.grad.to_dense().norm() == pytest.approx(1 if sparse else 2, 1e-5)


def test_each_trial_of_a_search_clips_sparse_gradients(tmp_path):
    arguments = transformers.TrainingArguments(tmp_path, use_cpu=True, report_to=[])
    compat.clip_sparse_gradients_in(trainer := transformers.Trainer(Model(), arguments))
    for _ in range(2):
        earlier = trainer.accelerator
        trainer.create_accelerator_and_postprocess()  # as a trial starts
        assert trainer.accelerator is not earlier
        trainer.accelerator.clip_grad_norm_([weight := with_gradient(True)], 1.0)
        assert weight.grad.to_dense().norm() == pytest.approx(1, 1e-5)
