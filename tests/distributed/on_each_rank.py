"""Tests that all ranks run together. test_distributed.py starts them, under torchrun."""

import contextlib
import copy
import gc
import itertools
import os
import warnings
import weakref
from datetime import timedelta

import pytest
import releases
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from layers import device_type, skewed
from reference import assert_mean
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_model_state_dict,
    get_optimizer_state_dict,
    get_state_dict,
    set_model_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils._pytree import tree_map_only

from sampled_softmax import Indexed, SampledSoftmax, patch
from sampled_softmax.distributed import ShardedSampledSoftmax, data_parallel
from sampled_softmax.optim import RowAdam, clip_grad_norm_

RANK, RANKS, V = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]), 41
FOLDER, DEVICE = os.environ["SHARED_FOLDER"], device_type()


@pytest.fixture(scope="module", autouse=True)
def process_group():
    if DEVICE != "cpu":
        torch.accelerator.set_device_index(RANK)
    dist.init_process_group(
        dist.get_default_backend_for_device(DEVICE), timeout=timedelta(minutes=1)
    )
    yield
    dist.barrier()
    dist.destroy_process_group()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(RANK)


class Model(nn.Module):
    def __init__(
        self,
        sparse=False,
        tied=False,
        body=True,
        size=V,
        m=8,
        kind=SampledSoftmax,
        indexed=False,
        **options,
    ):
        super().__init__()
        self.embedding = nn.Embedding(size, 4, sparse=sparse)
        self.body = nn.Linear(4, 4) if body else nn.Identity()
        options |= {"proposal": Indexed(size, 4, 5)} if indexed else {}
        self.head = kind(4, size, m, sparse=sparse, **options)
        if tied:
            self.head.weight = self.embedding.weight

    def forward(self, tokens, target):
        return self.head(self.body(self.embedding(tokens)), target)


def batch(step, rank=RANK):
    """Ranks have different numbers of rows, and at step 1 rank 1 has only padding."""
    generator = torch.Generator().manual_seed(10 * step + rank)
    tokens, target = torch.randint(V, (2, 6 + 3 * rank), generator=generator, device="cpu").to(
        DEVICE
    )
    return tokens, target.fill_(-100) if (step, rank) == (1, 1) else target


def from_all(value):
    values = [None] * RANKS
    dist.all_gather_object(values, value)
    return tree_map_only(torch.Tensor, lambda each: each.to(DEVICE), values)


def assert_same_on_all_ranks(model):
    first, *others = from_all([param.detach() for param in model.parameters()])
    assert_close(others, [first] * (RANKS - 1), rtol=0, atol=0)


def grads(model):
    return [param.grad.to_dense() for param in model.parameters()]


@contextlib.contextmanager
def traffic():
    """Records the size of what is sent, and refuses sparse tensors as NCCL does."""
    sizes = []

    def watched(collective):
        def call(*args, **kwargs):
            tensors = [each for each in args if torch.is_tensor(each)]
            assert not any(each.is_sparse for each in tensors)
            sizes.append(tensors[-1].numel())
            return collective(*args, **kwargs)

        return call

    with pytest.MonkeyPatch.context() as monkeypatch:
        for name in ("all_gather", "all_reduce", "all_to_all_single", "broadcast"):
            monkeypatch.setattr(dist, name, watched(getattr(dist, name)))
        yield sizes


def test_ranks_draw_different_candidates():
    for sampling in ("stratified", "iid", "unique", "bernoulli"):
        torch.manual_seed(0)
        head = SampledSoftmax(4, 1000, 8, sampling=sampling)
        assert len(set(from_all(head(torch.ones(1, 4), torch.tensor([0])).item()))) == RANKS


def test_replicas_get_the_mean_gradient_and_stay_identical():
    cases = [(DistributedDataParallel, {}), (data_parallel, {})]
    cases += [
        (data_parallel, {"sparse": True, **more}) for more in ({}, {"tied": True}, {"body": False})
    ]
    cases += [
        (DistributedDataParallel, {"indexed": True}),
        (data_parallel, {"indexed": True, "sparse": True}),
    ]
    for wrap, options in cases:
        torch.manual_seed(RANK)
        wrapped = wrap(model := Model(**options))
        optimizer, alone = RowAdam(model.parameters()), Model(**options)
        for step in range(3):
            alone.load_state_dict(model.state_dict())
            for each in (alone, wrapped):
                torch.manual_seed(step)
                each.zero_grad()
                with getattr(each, "no_sync", contextlib.nullcontext)():
                    each(*batch(step + 5)).backward()
                each(*batch(step)).backward()
            mean = [sum(parts) / RANKS for parts in zip(*from_all(grads(alone)), strict=True)]
            assert_close(grads(model), mean)
            assert model.head.weight.grad.is_sparse == ("sparse" in options)
            optimizer.step()
        assert_same_on_all_ranks(model)


def test_sparse_steps_send_nothing_of_the_tables_size():
    wrapped = data_parallel(Model(sparse=True, size=100_000))
    with traffic() as sizes:
        wrapped(*batch(0)).backward()
    assert 0 < sum(sizes) < 300 and not wrapped.modules_buffers
    assert sum(param.numel() for param in wrapped._module_parameters) == 20


def test_a_replica_that_is_dropped_is_freed():
    wrapped = data_parallel(Model(sparse=True))
    wrapped(*batch(0)).backward()
    table = weakref.ref(wrapped.module.head.weight)
    del wrapped
    gc.collect()
    assert table() is None


def test_fsdp2_equals_ddp():
    torch.manual_seed(0)
    sharded, mesh = Model(), init_device_mesh(DEVICE, (RANKS,))
    models = [DistributedDataParallel(copy.deepcopy(sharded)), sharded]
    fully_shard(sharded.head, mesh=mesh)
    fully_shard(sharded, mesh=mesh)
    for model in models:
        torch.manual_seed(1)
        optimizer = RowAdam(model.parameters(), eps=1e-3)
        for step in range(3):
            optimizer.zero_grad()
            model(*batch(step)).backward()
            optimizer.step()
    assert_close([p.full_tensor() for p in sharded.parameters()], list(models[0].parameters()))


def whole(head):
    return [torch.cat(from_all(param.detach())) for param in head.parameters()]


def test_the_sharded_layer_with_every_class_is_the_plain_one():
    for sparse, training in ((False, True), (True, True), (False, False)):
        torch.manual_seed(0)
        model, plain = Model(sparse, m=V, kind=ShardedSampledSoftmax), Model()
        wrapped, own = data_parallel(model.train(training)), model.head.classes
        plain.embedding.load_state_dict(model.embedding.state_dict())
        plain.body.load_state_dict(model.body.state_dict())
        plain.head.weight.data, plain.head.bias.data = whole(model.head)
        assert len(plain.head.weight.unique(dim=0)) == V
        for step in range(2):
            loss = wrapped(*batch(step))
            loss.backward()
            losses = [plain.eval()(*batch(step, rank)) for rank in range(RANKS)]
            (sum(losses) / RANKS).backward()
            assert_close(loss, losses[RANK], equal_nan=True)
        expected = grads(plain)
        assert_close(grads(model), expected[:3] + [each[own] for each in expected[3:]])
        input = torch.randn(5, 4)[: 2 + RANK]
        for k in (3, 30):
            assert_close(model.head.topk(input, k), tuple(plain.head.log_prob(input).topk(k)))


def test_the_sharded_layer_scores_and_filters_as_the_plain_one():
    options = {"normalize": True, "softcap": 2.0, "temperature": 0.3, "excluded": [0, 25, 40]}
    head, plain = (kind(4, V, 2 * V, **options) for kind in (ShardedSampledSoftmax, SampledSoftmax))
    plain.weight.data, plain.bias.data = whole(head)
    input, target = (
        torch.randn(2 + RANK, 4, requires_grad=True),
        torch.tensor([1, 30, 39])[: 2 + RANK],
    )
    filters = {"exclude": torch.randint(-1, V, (2 + RANK, 9 * RANK)), "among": range(0, V, 5)}
    for training, lists in itertools.product((True, False), (None, filters["exclude"])):
        losses = [each.train(training)(input, target, exclude=lists) for each in (head, plain)]
        assert_close(*([loss, *torch.autograd.grad(loss, input)] for loss in losses))
    assert_close(head.topk(input, 8, **filters), plain.topk(input, 8, **filters))
    with pytest.raises(ValueError, match="Indexed's row candidates cannot be sharded"):
        ShardedSampledSoftmax(4, V, proposal=lambda size: Indexed(size, 4))


def test_the_sharded_estimate_of_z_is_unbiased():
    head = ShardedSampledSoftmax(4, V, 8, estimator="css", groups=8000, reduction="none")
    input, target = torch.ones(4000, 4), torch.full((4000,), 30)
    with torch.no_grad():
        logits = F.linear(input[0], *whole(head))
        ratios = (head(input, target) + logits.log_softmax(0)[30]).exp()
    assert 0 < ratios.std() < 0.5 and abs(ratios.mean() - 1) < 4.5 * ratios.std() / 4000**0.5


class Patched(nn.Module):
    def __init__(self, loss_inside):
        super().__init__()
        torch.manual_seed(0)
        self.embedding, self.body, self.head = nn.Embedding(V, 4), nn.Linear(4, 4), nn.Linear(4, V)
        self.loss_inside = loss_inside

    def forward(self, tokens, target):
        logits = self.head(self.body(self.embedding(tokens))).float()
        return F.cross_entropy(
            logits, target, reduction="sum"
        ) if self.loss_inside else None, logits


def test_a_patched_model_under_ddp_and_fsdp2():
    def sharded(model, parts=(), **options):
        for part in (model.body, *parts):
            fully_shard(part, mesh=mesh, **options)
        return fully_shard(model, mesh=mesh)

    def loss_of(model, step):
        torch.manual_seed(step)
        loss, logits = model(*batch(step))
        return F.cross_entropy(logits, batch(step)[1], reduction="sum") if loss is None else loss

    mesh, ddp = init_device_mesh(DEVICE, (RANKS,)), DistributedDataParallel
    wrappers = [ddp, sharded, lambda x: sharded(x, [x.head], reshard_after_forward=False)]
    cases = [(wrap, inside) for wrap in wrappers for inside in (True, False)]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "sampled_softmax.patch")
        for wrap, inside in [*cases, (lambda x: ddp(x, find_unused_parameters=True), True)]:
            model, alone = Patched(inside), Patched(inside)
            patch(alone.head, 8), patch(model.head, 8)
            wrapped = wrap(model)
            for step in range(3):
                for each in (alone, wrapped):
                    each.zero_grad()
                    loss_of(each, step).backward()
                mean = [sum(parts) / RANKS for parts in zip(*from_all(grads(alone)), strict=True)]
                found = [each.grad for each in model.parameters()]
                assert_close(
                    [x.full_tensor() if hasattr(x, "full_tensor") else x for x in found], mean
                )


@pytest.mark.skipif(RANKS == 1, reason="a lone rank frees nothing")
def test_a_patched_layer_that_fsdp2_frees_is_refused():
    model, mesh = Patched(loss_inside=True), init_device_mesh(DEVICE, (RANKS,))
    patch(model.head, 8)
    for part in (model.body, model.head, model):
        fully_shard(part, mesh=mesh)
    with pytest.raises(RuntimeError, match="reshard_after_forward=False"):
        model(*batch(0))


def trained(steps):
    head = ShardedSampledSoftmax(4, V, 8, sparse=True)
    optimizer = RowAdam(head.parameters())
    for step in range(steps):
        optimizer.zero_grad()
        head(torch.randn(6 + 3 * RANK, 4), batch(step)[1]).backward()
        optimizer.step()
    return head, optimizer


def checkpoint_of(head, optimizer):
    """The optimizer's tensors are its own, so loading fills them in place."""
    state = get_optimizer_state_dict(head, optimizer)["state"]
    return {"head": head.state_dict(), "optimizer": state}


def contents(head, optimizer):
    tables = [head.weight, head.bias, head.proposal.counts]
    tables += [optimizer.state[head.weight][name] for name in ("exp_avg_sq", "last_step")]
    steps = [head.proposal.steps, int(optimizer.state[head.bias]["step"])]
    return [torch.cat(from_all(each.detach())) for each in tables] + steps


def test_a_sharded_checkpoint_is_saved():
    head, optimizer = trained(5)
    dcp.save(checkpoint_of(head, optimizer), checkpoint_id=f"{FOLDER}/sharded")
    torch.save(contents(head, optimizer), f"{FOLDER}/expected{RANK}.pt")


def test_a_sharded_checkpoint_loads():
    head, optimizer = trained(1)
    dcp.load(state := checkpoint_of(head, optimizer), checkpoint_id=f"{FOLDER}/sharded")
    head.load_state_dict(state["head"])
    assert_close(contents(head, optimizer), torch.load(f"{FOLDER}/expected0.pt"), rtol=0, atol=0)
    assert head.proposal.probs.sum().item() == pytest.approx(1)


def test_thinned_shards_have_the_same_loss_and_mean_gradient():
    torch.manual_seed(0)
    head, target = ShardedSampledSoftmax(4, V, 2 * V, sparse=True), batch(0)[1]
    input = torch.randn(len(target), 4, requires_grad=True)

    def results():
        loss = head(input, target)
        found = torch.autograd.grad(loss, [input, head.weight, head.bias])
        return loss.detach(), [each.to_dense() for each in found]

    loss, exact = results()
    head.gradient_samples = 4
    losses, thinned = zip(*(results() for _ in range(300)), strict=True)
    assert_close(torch.stack(losses), loss.expand(300))
    assert abs(sum(from_all(thinned[0][2].sum()))) < 1e-6  # over all shards' biases
    assert not torch.allclose(thinned[0][0], exact[0])
    for draws, truth in zip(zip(*thinned, strict=True), exact, strict=True):
        assert_mean(torch.stack(draws).double(), truth)


def test_plain_ddp_leaves_each_rank_its_proposal():
    wrapped = DistributedDataParallel(model := Model())
    for _ in range(3):
        wrapped(torch.tensor([0]), torch.tensor([RANK])).backward()
    assert model.head.proposal.counts.nonzero().tolist() == [[RANK]]
    assert not wrapped.modules_buffers
    set_model_state_dict(DistributedDataParallel(fresh := Model()), get_model_state_dict(wrapped))
    assert_close(fresh.state_dict(), model.state_dict())


def test_fsdp2_loads_from_rank_0():
    torch.manual_seed(0)
    (source := Model())(*batch(0, rank=0))
    with torch.device("meta"):
        model = fully_shard(Model(), mesh=init_device_mesh(DEVICE, (RANKS,)))
    options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    set_model_state_dict(model, {} if RANK else copy.deepcopy(source.state_dict()), options=options)
    proposals = model.head.proposal, source.head.proposal
    assert_close(*(each.state_dict() for each in proposals), check_device=False)  # until a step
    assert_close(model.eval()(*batch(0)), source.eval()(*batch(0)))


def test_fsdp2_in_bfloat16_has_the_gradients_of_float32():
    torch.manual_seed(0)
    head, mesh = SampledSoftmax(8, 1000, 1000), init_device_mesh(DEVICE, (RANKS,))
    linear, input, target = (
        copy.deepcopy(head).to_linear(),
        torch.randn(8192, 8),
        skewed(1000, 8192),
    )
    fully_shard(head, mesh=mesh, mp_policy=MixedPrecisionPolicy(torch.bfloat16, torch.float32))
    head(input, target).backward()
    F.cross_entropy(linear(input), target).backward()
    for ours, true in zip(head.parameters(), linear.parameters(), strict=True):
        assert (ours.grad.full_tensor() - true.grad).norm() < 0.02 * true.grad.norm()


def test_bfloat16_replicas_round_alike():
    torch.manual_seed(RANK)
    wrapped = data_parallel(model := Model(sparse=True).bfloat16())
    optimizer = RowAdam(model.parameters())
    for step in (0, 2, 3):
        optimizer.zero_grad()
        wrapped(*batch(step)).backward()
        optimizer.step()
    assert_same_on_all_ranks(model)


def test_a_device_mesh_bounds_the_average():
    torch.manual_seed(0)
    alone = init_device_mesh(DEVICE, (RANKS, 1), mesh_dim_names=("across", "alone"))["alone"]
    model = Model(sparse=True, body=False)
    twin = copy.deepcopy(model)
    for each in (data_parallel(model, device_mesh=alone), twin):
        torch.manual_seed(1)
        each(*batch(0)).backward()
    assert_close(grads(model), grads(twin))


def test_an_overflow_on_one_shard_stops_every_rank():
    for sparse in (False, True):
        wrapped = data_parallel(model := Model(sparse, kind=ShardedSampledSoftmax))
        optimizer, scaler = RowAdam(model.parameters()), torch.GradScaler(DEVICE, 1024)
        before = copy.deepcopy(list(model.parameters()))
        model.head.weight.register_hook(lambda grad: grad * (torch.inf if RANK == RANKS - 1 else 1))
        scaler.scale(wrapped(*batch(0))).backward()
        scaler.step(optimizer)
        scaler.update()
        assert scaler.get_scale() == 512
        assert_close(list(model.parameters()), before, rtol=0, atol=0)


def test_one_call_clips_a_model_with_shards():
    for sparse, norm_type in ((False, 2), (True, 2), (True, 1), (True, torch.inf)):
        wrapped = data_parallel(model := Model(sparse, kind=ShardedSampledSoftmax))
        wrapped(*batch(0)).backward()
        before = [each.clone() for each in grads(model)]
        every = before[:3] + [torch.cat(from_all(each)) for each in before[3:]]
        true = torch.cat([each.flatten() for each in every]).norm(norm_type)
        assert_close(clip_grad_norm_(model.parameters(), 0.01, norm_type), true)
        assert_close(grads(model), [each * 0.01 / true for each in before])


def test_an_ignored_row_may_hold_nan():
    head, input = ShardedSampledSoftmax(4, V, 8), torch.ones(3, 4)
    input[1] = torch.nan
    head(input.requires_grad_(), torch.tensor([1, -100, 40])).backward()
    assert all(each.grad.isfinite().all() for each in (input, *head.parameters()))


def test_the_usual_checkpoint_resumes_shards(repeatable):
    def build():
        model = Model(sparse, kind=ShardedSampledSoftmax)
        options = {"sparse_params": [model.embedding.weight]} if sparse else {}
        return data_parallel(model), kind(model.parameters(), **options)

    def train(wrapped, optimizer, steps):
        torch.manual_seed(0)
        for step in steps:
            wrapped(*batch(step)).backward()
            optimizer.step()
            optimizer.zero_grad()
        return list(wrapped.parameters())

    def state_of(pair):
        return dict(zip(("model", "optimizer"), get_state_dict(*pair), strict=True))

    for sparse, kind in ((True, RowAdam), (False, RowAdam), (False, torch.optim.Adam)):
        first, second, folder = build(), build(), f"{FOLDER}/usual-{sparse}-{kind.__name__}"
        train(*first, (0, 2, 3))
        dcp.save(state_of(first), checkpoint_id=folder)
        dcp.load(state := state_of(second), checkpoint_id=folder)
        set_state_dict(
            *second, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
        )
        assert_close(train(*second, (4, 5)), train(*first, (4, 5)), rtol=0, atol=0)


@pytest.mark.skipif((RANKS, DEVICE) != (2, "cpu"), reason="two ranks on a CPU wrote them")
def test_the_releases_shards_go_on_as_they_did():
    for sample in releases.SHARDED:
        head, optimizer = releases.build_shard(sample)
        releases.train(head, optimizer, 1)
        dcp.load(state := checkpoint_of(head, optimizer), checkpoint_id=sample / "sharded")
        head.load_state_dict(state["head"])
        pickled = torch.load(sample / f"shard{RANK}.pickle", weights_only=False)
        for pair in ((head, optimizer), pickled):
            later = torch.load(sample / f"shard{RANK}.later.pt")
            assert_close(releases.train(*pair, 5), later, rtol=0, atol=1e-4)
            assert pair[0].state_dict()["ranks"] == 2


# This one comes last, since it leaves a backward pass unfinished.
def test_plain_ddp_and_fsdp_refuse_sparse_gradients():
    with pytest.raises(RuntimeError, match="data_parallel"):
        DistributedDataParallel(SampledSoftmax(4, V, 8, sparse=True))(
            torch.ones(1, 4), torch.tensor([0])
        )
    head = fully_shard(
        SampledSoftmax(4, V, 8, sparse=True), mesh=init_device_mesh(DEVICE, (RANKS,))
    )
    with pytest.raises(RuntimeError, match="Sparse"):
        head(torch.ones(1, 4), torch.tensor([0])).backward()
