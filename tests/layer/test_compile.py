"""Under torch.compile, a layer gives what it gives without."""

import copy
from functools import partial

import pytest
import torch
from layers import device_type, make, run
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from sampled_softmax import SampledSoftmax, Uniform


@pytest.fixture
def fresh_compiler():
    torch._dynamo.reset()
    yield
    torch._dynamo.reset()


@pytest.mark.parametrize("kind", ["dense", "indexed"])
def test_compile_with_default_options_never_recompiles(kind, fresh_compiler):
    head = make(kind)
    twin, compiled = copy.deepcopy(head), torch.compile(head, fullgraph=True)
    with torch._dynamo.config.patch(error_on_recompile=True):
        assert_close(run(head, compiled, steps=10), run(twin, steps=10))
    assert_close(head.state_dict(), twin.state_dict())
    if device_type() == "cpu":  # elsewhere the failure would end the process
        with pytest.raises((RuntimeError, IndexError), match=r"outside|out of (bounds|range)"):
            compiled(torch.randn(12, 4, requires_grad=True), torch.full((12,), 60))


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "adaptive"},
        {"sampling": "bernoulli", "label_smoothing": 0.1},
        {
            "kind": "indexed",
            "sampling": "bernoulli",
            "normalize": True,
            "softcap": 0.5,
            "excluded": [59],
        },
        {"sampling": "unique"},
        {"kind": "thinned"},
        {"kind": "indexed", "gradient_samples": 2, "softcap": 0.5},
        {"training": False},
    ],
    ids=str,
)
def test_compile_other_options(options, fresh_compiler):
    head = make(**{k: v for k, v in options.items() if k != "training"}).train(
        "training" not in options
    )
    twin, compiled = copy.deepcopy(head), torch.compile(head, fullgraph=True, backend="aot_eager")
    assert_close(run(head, compiled), run(twin))


@pytest.mark.parametrize("kind", ["dense", "thinned"])
def test_compile_takes_batches_of_changing_size(kind, fresh_compiler):
    head, options = make(kind), {"steps": 14, "rows": lambda step: 40 + 7 * step}
    twin, compiled = copy.deepcopy(head), torch.compile(head, fullgraph=True, backend="aot_eager")
    assert_close(run(head, compiled, **options), run(twin, **options))


@pytest.mark.parametrize(
    "use",
    [
        lambda head, *batch: head(*batch) + 2 * head(*batch),
        lambda head, *batch: checkpoint(head, *batch, use_reentrant=False),
    ],
    ids=["called twice", "checkpointed"],
)
def test_compile_neither_merges_nor_repeats_a_draw(use, fresh_compiler):
    head = make()
    twin, compiled = copy.deepcopy(head), torch.compile(partial(use, head), fullgraph=True)
    assert_close(run(head, compiled), run(twin, partial(use, twin)))


def test_a_compiled_checkpoint_keeps_the_same_candidates_for_both_gradients(fresh_compiler):
    """Inductor has random numbers of its own, so the results are checked against each other."""
    head, target = make("thinned", reduction="sum"), torch.tensor([3])
    compiled = torch.compile(partial(checkpoint, head, use_reentrant=False), fullgraph=True)
    seen = set()
    for _ in range(5):
        head.zero_grad()
        compiled(input := torch.randn(1, 4, requires_grad=True), target).backward()
        assert_close(input.grad[0], head.bias.grad @ head.weight)
        assert 2 <= head.bias.grad.count_nonzero() <= 4
        seen.add(tuple(head.bias.grad.nonzero().flatten().tolist()))
    assert len(seen) > 1


def test_compile_with_sparse_gradients(fresh_compiler):
    head = make("sparse")
    with pytest.raises(Exception, match="has no sparse gradients"):
        run(head, torch.compile(head, fullgraph=True, backend="aot_eager"))
    torch._dynamo.reset()
    twin = copy.deepcopy(head)
    assert_close(run(head, torch.compile(head, backend="aot_eager")), run(twin))


def test_compiled_steps_do_not_compare_the_excluded_ids(fresh_compiler):
    """On an accelerator the host would wait for the answer."""
    head = SampledSoftmax(4, 60, 8, proposal=Uniform(60), excluded=torch.tensor([58, 59]))
    run(head, compiled := torch.compile(head, fullgraph=True, backend="aot_eager"))
    with torch.autograd.profiler.profile() as profile:
        run(head, compiled)
    names = {event.name for event in profile.function_events}
    assert "sampled_softmax::draw" in names and "aten::equal" not in names


def test_a_compiled_rank_scores_no_row_against_every_target(fresh_compiler, monkeypatch):
    def backend(graph, _):
        values = (node.meta.get("example_value") for node in graph.graph.nodes)
        sizes.extend(each.numel() for each in values if torch.is_tensor(each))
        return graph

    # As in torch 2.10.
    monkeypatch.setattr(torch.compiler, "_is_exporting_flag", False, raising=False)
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: torch.compiler.is_compiling())
    head, sizes, batch = make(), [], (torch.randn(500, 4), torch.randint(60, (500,)))
    ranks = torch.compile(head.rank, fullgraph=True, backend=backend)(*batch)
    assert ranks.equal(head.rank(*batch)) and max(sizes) < 500 * 500
