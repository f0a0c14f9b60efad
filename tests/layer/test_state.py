"""Saving, loading, copying and moving a layer."""

import copy
import io
import multiprocessing
import pickle
from functools import partial

import lightning
import pytest
import torch
import transformers
from layers import KINDS, make, run, skewed
from reference import assert_mean
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.testing import assert_close

from sampled_softmax import LearnedUnigram, SampledSoftmax, Unigram
from sampled_softmax.optim import RowAdam

pytestmark = pytest.mark.cpu


@pytest.mark.parametrize("how", ["pickle", "deepcopy", "state_dict"])
def test_two_steps_a_copy_and_two_steps_equal_four(head, how):
    fresh, file = copy.deepcopy(head), io.BytesIO()
    run(head, steps=9)  # between two refreshes
    if how == "state_dict":
        torch.save(head.state_dict(), file)
        fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    else:
        fresh = pickle.loads(pickle.dumps(head)) if how == "pickle" else copy.deepcopy(head)
    assert_close(run(fresh, steps=8, seed=2), run(head, steps=8, seed=2), rtol=0, atol=0)


def test_state_dicts_that_do_not_fit():
    state = make().state_dict()
    with pytest.raises(RuntimeError, match="upgrade sampled-softmax"):
        make().load_state_dict(state | {"proposal.format": torch.tensor(2)})
    with pytest.raises(RuntimeError, match=r"proposal\.steps is missing"):
        make().load_state_dict({k: v for k, v in state.items() if k != "proposal.steps"})
    with pytest.raises(RuntimeError, match="was rounded"):
        make().load_state_dict({name: value.half() for name, value in state.items()})
    with pytest.raises(RuntimeError, match=r"Unexpected.*proposal\.probs"):
        SampledSoftmax(4, 60, proposal=Unigram(torch.ones(60))).load_state_dict(state)


@pytest.mark.parametrize("bias", [True, False])
def test_from_and_to_linear(bias):
    linear, input = nn.Linear(4, 60, bias), torch.randn(3, 4)
    loaded, shared = make(bias=bias), SampledSoftmax.from_linear(linear, num_samples=8)
    loaded.load_state_dict(linear.state_dict())
    assert_close(loaded.log_prob(input), linear(input).log_softmax(1))
    assert shared.to_linear().weight is linear.weight and shared.to_linear().bias is linear.bias
    assert run(shared) and linear.weight.grad is not None


@pytest.mark.parametrize("kind", ["dense", "sparse", "adaptive"])
def test_construction_on_meta(kind):
    with torch.device("meta"):
        head = make(kind)
        assert head(torch.empty(5, 4), torch.zeros(5, dtype=torch.long)).is_meta
    twin = make(kind)
    head.to_empty(device="cpu").load_state_dict({"weight": twin.weight, "bias": twin.bias})
    assert_close(run(head), run(twin))


def test_tying_survives():
    def tied():
        model = torch.nn.Sequential(torch.nn.Embedding(9, 2), SampledSoftmax(2, 9))
        model[1].weight = model[0].weight
        return model.to(torch.float64)

    saved, loaded, file = tied(), tied(), io.BytesIO()
    torch.save(saved.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert loaded[1].weight is loaded[0].weight
    assert torch.equal(loaded[1].weight, saved[0].weight)


def trained(kind):
    run(head := make(kind), steps=9)  # between two refreshes
    return head


def assert_same_future(head, twin):
    assert_close(run(head, steps=8, seed=2), run(twin, steps=8, seed=2), rtol=0, atol=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("wrap", [lambda model: model, partial(torch.compile, backend="eager")])
def test_torchs_distributed_state_dict_helpers(kind, wrap):
    head, fresh = trained(kind), make(kind)
    state = get_model_state_dict(wrap(nn.Sequential(head)))
    set_model_state_dict(wrap(nn.Sequential(fresh)), state)
    assert_same_future(head, fresh)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("assign", [False, True])
def test_a_load_replaces_a_proposal_that_is_in_use(kind, assign):
    head, other = trained(kind), make(kind)
    run(other, seed=7)
    with torch.inference_mode(not assign):
        other.load_state_dict(copy.deepcopy(head.state_dict()), assign=assign)
    assert_same_future(head, other)


def test_a_fixed_proposal_follows_its_table():
    proposal = Unigram([1, 1], power=1)
    assert proposal.probs.tolist() == [0.5, 0.5]
    proposal.load_state_dict(Unigram([1, 3]).state_dict())
    assert proposal.probs.tolist() == [0.25, 0.75]


def test_a_write_that_torch_does_not_count_leaves_the_estimate_unbiased():
    """Averaging callbacks swap buffers through ``.data``."""
    head = SampledSoftmax(1, 9, 3, estimator="css", groups=20_000, reduction="none")
    for _ in range(8):  # the next refresh is four steps off
        head(torch.zeros(50, 1), skewed(9, 50))
    head(torch.zeros(50, 1), skewed(9, 50))
    head.proposal.probs.data.copy_(head.proposal.probs.flip(0))
    losses = head(torch.zeros(20_000, 1), torch.zeros(20_000, dtype=torch.long)).detach()
    assert_mean((losses + head.bias.detach().log_softmax(0)[0]).exp(), 1)


class Config(transformers.PretrainedConfig):
    model_type = "with-a-sampled-head"
    kind = "dense"


class Pretrained(transformers.PreTrainedModel):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        weights = torch.linspace(1, 2, 60, device="cpu", dtype=torch.float32)
        linear = config.kind == "linear"
        self.head = nn.Linear(4, 60) if linear else make(config.kind, class_weight=weights)
        self.post_init()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_from_pretrained(kind, dtype, tmp_path):
    model = Pretrained(Config(kind=kind))
    run(model.head, steps=9)
    model.save_pretrained(tmp_path)
    assert_same_future(
        Pretrained.from_pretrained(tmp_path, dtype=dtype).head.train(), model.head.to(dtype)
    )


def test_from_pretrained_without_the_proposal_is_refused_by_name(tmp_path):
    Pretrained(Config(kind="linear")).save_pretrained(tmp_path)
    torch.use_deterministic_algorithms(True)  # which fills uninitialised memory
    try:
        head = Pretrained.from_pretrained(tmp_path, kind="dense").head.train()
    finally:
        torch.use_deterministic_algorithms(False)
    with pytest.raises(ValueError, match="missing from a checkpoint"):
        run(head)
    head.proposal = LearnedUnigram(60)
    assert run(head)


@pytest.mark.parametrize("kind", KINDS)
def test_lightnings_weight_averaging(kind, tmp_path):
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.head = make(kind)

        def training_step(self, batch):
            return self.head(*batch)

        validation_step = training_step

        def configure_optimizers(self):
            return RowAdam(self.parameters())

    def fit(module, path=None, epochs=2):
        callback = lightning.pytorch.callbacks.EMAWeightAveraging(decay=0.5)
        options = {"logger": False, "enable_progress_bar": False, "default_root_dir": tmp_path}
        trainer = lightning.Trainer(
            max_epochs=epochs, callbacks=callback, accelerator="cpu", **options
        )
        trainer.fit(module, batches, batches, ckpt_path=path)
        return trainer

    batches = torch.utils.data.DataLoader([(torch.randn(4), 3) for _ in range(40)], 8)
    fit(module := Module()).save_checkpoint(tmp_path / "saved")
    saved = torch.load(tmp_path / "saved")["state_dict"]
    assert 60 < saved["head.proposal.counts"][3] < 80  # a little behind the 80 that were seen
    fit(module := Module(), tmp_path / "saved", epochs=3)
    assert module.head.proposal.counts[3] > 100 and run(module.head.train())


def test_data_parallels_replica_teaches_the_proposal():
    """As ``nn.parallel.replicate`` makes the replica on the first device, with shared tensors."""
    head, twin = make(), make()
    for _ in range(8):
        replica, proposal = (each._replicate_for_data_parallel() for each in (head, head.proposal))
        replica._parameters, replica._modules["proposal"] = head._parameters, proposal
        for layer in (replica, twin):
            layer(torch.zeros(5, 4), torch.arange(5))
    assert_close(head.proposal.state_dict(), twin.proposal.state_dict())


def test_class_weights_survive_meta_and_casts():
    weights = torch.rand(60) + 1e-3
    with torch.device("meta"):
        head, blank = make(class_weight=weights), make(class_weight=torch.ones(60))
    twin = make(class_weight=weights)
    head.half().float().to_empty(device="cpu").load_state_dict(twin.state_dict())
    assert_same_future(head, twin)
    with pytest.raises(ValueError, match="class_weight has no values"):
        run(blank.to_empty(device="cpu"))


def test_a_trained_layer_can_have_its_tensors_swapped():
    head = SampledSoftmax(64, 2000, sparse=True)
    head(torch.randn(400, 64), torch.arange(400)).backward()
    head.zero_grad()
    torch.utils.swap_tensors(head.weight, nn.Parameter(torch.zeros(2000, 64)))
    assert not head.weight.any()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_teaches_a_proposal_in_shared_memory(head):
    """As it does the statistics of ``nn.BatchNorm1d``."""
    run(head)
    head.zero_grad()  # torch cannot share a sparse one
    twin = copy.deepcopy(head)
    worker = multiprocessing.get_context("fork").Process(target=run, args=[head.share_memory()])
    worker.start()
    worker.join()
    run(twin)
    assert worker.exitcode == 0
    scratch = dict.fromkeys(["proposal.next_homes", "proposal.next_tickets"], 0)  # between sweeps
    assert_close(head.state_dict() | scratch, twin.state_dict() | scratch)
