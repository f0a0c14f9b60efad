"""Filtered top-k and ranks, against sorting all the logits."""

import io
import math

import pytest
import torch
from hypothesis import strategies as st
from layers import device_type, for_all, make, threads, tiles_of
from reference import logits_of
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax


def without(logits, exclude):
    seen = (exclude.unsqueeze(-1) == torch.arange(logits.shape[-1])).any(-2)
    return logits.masked_fill(seen, -math.inf)


@for_all(
    40,
    n=st.sampled_from([1, 17, 70, 300]),
    v=st.sampled_from([5, 96, 97, 700]),
    seen=st.sampled_from([0, 3, 40]),
    among=st.sampled_from([None, 0, 4, 200]),
    flags=st.tuples(*[st.booleans()] * 3),
    count=st.sampled_from([1, 3]),
)
def test_against_sorting(n, v, seen, among, flags, count):
    torch.manual_seed(n + v + seen)
    options = {"normalize": flags[0], "softcap": 3.0 if flags[1] else None}
    head = SampledSoftmax(6, v, temperature=0.5, excluded=[0, v - 1] * flags[2], **options)
    input, target, k = torch.randn(n, 6), torch.randint(1, v - 1, (n,)), min(v, 8)
    logits = logits_of(head, input).detach()
    exclude = torch.cat([torch.randint(-3, v, (n, seen)), logits.topk(min(seen, 2)).indices], 1)
    among = None if among is None else torch.randint(v, (among,))
    with threads(count), tiles_of(4096):
        values, ids = head.topk(input, k, exclude=exclude, among=among)
        ranks = head.rank(input, target, exclude=exclude)
        scores, same_ids = head.topk(input, k, exclude=exclude, among=among, log_probs=False)

    assert_close(scores, (values + logits.logsumexp(1, keepdim=True)).float())
    assert_close(logits.gather(1, same_ids.clamp(min=0)).float()[ids >= 0], scores[ids >= 0])
    assert (same_ids == -1).equal(ids == -1)
    left = without(logits.log_softmax(1), exclude)
    if among is not None:
        left[:, ~torch.isin(torch.arange(v), among)] = -math.inf
    assert_close(values, left.topk(k).values.float())
    assert (ids == -1).equal(values == -math.inf)
    assert_close(left.gather(1, ids.clamp(min=0)).float()[ids >= 0], values[ids >= 0])
    others, bar = (
        without(logits, torch.cat([exclude, target[:, None]], 1)),
        logits.gather(1, target[:, None]),
    )
    assert ((others > bar + 1e-5).sum(1) <= ranks).all() and (
        ranks <= (others > bar - 1e-5).sum(1)
    ).all()


@pytest.mark.parametrize("seen", [0, 2])
@pytest.mark.parametrize("best", [(3, 4, 5), (127, 128, 4095), (0, 4096, 4100)], ids=str)
def test_a_long_rows_best_may_be_neighbours_or_come_last(best, seen, kernel):
    head, input = SampledSoftmax(6, 4101), torch.randn(5, 6)
    head.bias.data[list(best)] = 20
    head.bias.data[1000:2000] = -math.inf
    log_probs = logits_of(head, input).detach().log_softmax(1)
    exclude = log_probs.topk(seen).indices
    values, ids = head.topk(input, 3, exclude=exclude if seen else None)
    true = without(log_probs, exclude).topk(3)
    assert ids.equal(true.indices)
    assert_close(values, true.values.float())


@pytest.mark.parametrize("options", [{}, {"among": range(0, 90, 2), "log_probs": False}], ids=len)
def test_one_list_for_all_rows_is_the_same_as_a_copy_for_each(options, kernel):
    head, input, target = SampledSoftmax(6, 90), torch.randn(20, 6), torch.randint(90, (20,))
    shared = torch.randint(-5, 90, (1, 50))
    both = shared, shared.repeat(20, 1)
    assert_close(*(head.topk(input, 40, exclude=each, **options) for each in both))
    assert_close(*(head.rank(input, target, exclude=each) for each in both))


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("n, d", [(130, 72), (1, 300), (7, 768)])
def test_a_model_that_cannot_tell_classes_apart_ranks_last(n, d, autocast, kernel):
    head, input = SampledSoftmax(d, 500, temperature=0.3), torch.rand(n, d)
    head.weight.data[:], head.bias.data[:] = head.weight[0].abs(), 0.1
    with torch.autocast(device_type(), enabled=autocast):
        assert (head.rank(input, torch.randint(500, (n,))) == 499).all()


def test_a_bias_that_forbids_every_class_gives_no_nan(kernel):
    head = make()
    head.bias.data[:] = -math.inf
    assert (head.topk(torch.randn(2, 4), 3).values == -math.inf).all()


def test_nan_and_padding_are_never_hits(kernel):
    input = torch.randn(2, 3, 4)
    input[0, 0] = math.nan
    ranks = make().rank(input, torch.tensor([[1, -100, 2], [3, 4, 5]]))
    assert ranks.shape == (2, 3) and ranks[0, :2].tolist() == [59, 60]
    assert make().rank(torch.zeros(0, 4), torch.zeros(0).long()).shape == (0,)


@pytest.mark.cpu
@pytest.mark.parametrize(
    "filters, error, message",
    [
        ({"exclude": torch.tensor([1, 2])}, ValueError, r"exclude must have shape \(2, S\)"),
        ({"exclude": torch.tensor([[1], [60]])}, IndexError, "exclude must be in"),
        ({"exclude": torch.ones(2, 60, dtype=torch.bool)}, TypeError, "integer class ids"),
        ({"among": [-1]}, IndexError, "among must be in"),
        ({"among": [[1]]}, ValueError, "among must have shape"),
    ],
)
def test_bad_filters(filters, error, message):
    with pytest.raises(error, match=message):
        make().topk(torch.zeros(2, 4), 3, **filters)


class Recommender(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.head = SampledSoftmax(4, 9000, normalize=True, softcap=5.0, excluded=[0])

    def forward(self, input, seen):
        return tuple(self.head.topk(input, 3, exclude=seen, among=torch.arange(0, 9000, 2)))


def requests(rows, seen):
    return torch.randn(rows, 4), torch.randint(-1, 9000, (rows, seen))


@pytest.mark.cpu
def test_an_export_takes_any_batch_and_needs_only_torch():
    model, rows, file = Recommender().eval(), torch.export.Dim("rows"), io.BytesIO()
    shapes = {0: rows}, {0: rows, 1: torch.export.Dim("seen")}
    program = torch.export.export(model, requests(3, 4), dynamic_shapes=shapes)
    assert not any("sampled_softmax" in str(node.target) for node in program.graph.nodes)
    torch.export.save(program, file)
    file.seek(0)
    loaded = torch.export.load(file).module()
    for each in (requests(1, 1), requests(300, 40)):
        assert_close(loaded(*each)[0], model(*each)[0])
        assert (loaded(*each)[1] == model(*each)[1]).float().mean() > 0.99  # but for near ties


def test_compiled():
    head, (input, seen) = make(excluded=[0]), requests(5, 3)
    target = torch.arange(1, 6)

    def both(seen):
        return *head.topk(input, 3, exclude=seen), head.rank(input, target, exclude=seen)

    assert_close(
        torch.compile(both, fullgraph=True, backend="aot_eager")(seen % 60), both(seen % 60)
    )


@pytest.mark.parametrize("autocast", [False, True])
def test_bfloat16_makes_no_ties(autocast, kernel):
    head = SampledSoftmax(16, 3000, bias=False, normalize=True, dtype=torch.bfloat16)
    input, places = torch.randn(50, 16).bfloat16(), torch.arange(50) * 2
    best = logits_of(head, input).topk(100).indices
    with torch.autocast(device_type(), torch.bfloat16, enabled=autocast):
        assert head.rank(input, best[torch.arange(50), places]).equal(places)
        assert head.topk(input, 100).indices.equal(best)
