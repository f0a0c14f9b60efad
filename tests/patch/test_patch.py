"""What ``patch`` takes, what it chooses, and what it leaves as it was."""

import copy
import gc
import pickle
import subprocess
import sys
import weakref

import pytest
import torch
import torch.nn.functional as F
from layers import skewed
from torch import nn
from torch.testing import assert_close

from sampled_softmax import LearnedUnigram, functional, patch, unpatch

pytestmark = pytest.mark.filterwarnings("error:sampled_softmax.patch")


class Model(nn.Module):
    def __init__(self, size=300):
        super().__init__()
        self.embedding, self.head = nn.Embedding(size, 8), nn.Linear(8, size)

    def get_input_embeddings(self):
        return self.embedding

    def get_output_embeddings(self):
        return self.head

    def forward(self, tokens, fused=False):
        if fused:
            return functional.exact_cross_entropy(self.embedding(tokens), self.head.weight, tokens)
        return F.cross_entropy(self.head(self.embedding(tokens)), tokens)


TOKENS = torch.arange(20)


def samples(model):
    return not torch.allclose(model.train()(TOKENS), model.eval()(TOKENS))


def test_the_model_keeps_its_state_and_its_logits():
    plain = Model()
    model, input = copy.deepcopy(plain), torch.randn(3, 8)
    assert patch(model, 16) is model and samples(model)
    assert model.state_dict().keys() == plain.state_dict().keys()
    assert type(model.head) is nn.Linear and "num_samples=16, gradient_samples=None" in repr(model)
    with torch.no_grad():
        assert model.train().head(input).equal(plain.head(input))
    output = model.eval().head(input)
    assert type(output) is torch.Tensor and output.equal(plain.head(input))


def test_unpatch_leaves_nothing_behind():
    model = Model()
    before = [copy.deepcopy(vars(each)).keys() for each in model.modules()]
    assert samples(patch(patch(model, 300), 16)) and not samples(patch(model, 300))
    assert unpatch(unpatch(patch(model, 16))) is model and not samples(model)
    assert [vars(each).keys() for each in model.modules()] == before
    assert b"sampled_softmax" not in pickle.dumps(model)
    unpatch(patch(model, 16).head)
    assert not samples(model) and not samples(model)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_patched_and_its_own(duplicate):
    model = patch(Model(), 16)
    model(TOKENS)
    twin = duplicate(model)
    twin(TOKENS).backward()
    assert samples(twin) and model.head.weight.grad is None and twin.head.weight.grad is not None
    assert not samples(unpatch(twin)) and samples(model)


def test_it_follows_new_parameters_and_a_new_layer():
    model = patch(Model(), 16)
    model(TOKENS)
    model.head.weight, model.head.bias = nn.Parameter(torch.randn(400, 8)), None
    model(TOKENS).backward()
    assert model.head.weight.grad.shape == (400, 8)
    model.head = nn.Linear(8, 500)
    assert samples(model)


def test_with_auto_the_first_loss_is_near_the_true_one():
    """On a model that knows its classes well, whose ids are in no order."""
    linear, input = nn.Linear(16, 50_000), torch.randn(512, 16)
    linear.weight.data.normal_(std=0.3)
    linear.bias.data = -1.2 * (1 + torch.randperm(50_000)).log()
    with torch.no_grad():
        target = linear(input).softmax(1).multinomial(1)[:, 0]
        true = F.cross_entropy(linear(input), target)

    def error(**options):
        return float(
            (F.cross_entropy(patch(linear, "auto", **options)(input), target).detach() - true).abs()
        )

    assert 0 < error() < 0.005 * true
    assert error() < error(proposal=LearnedUnigram(50_000)) / 5
    F.cross_entropy(patch(linear, "auto")(input), target).backward()
    assert not linear.weight.grad.is_sparse


def test_a_first_sample_tells_rare_classes_from_impossible_ones():
    """As in a multilingual model on one language. The rare ones are 1 in a million each."""
    linear = nn.Linear(4, 100_000)
    common, rare, impossible = torch.randperm(100_000).split([50, 1950, 98_000])
    bias = linear.bias.data
    bias[common], bias[rare], bias[impossible] = 0, -10, -40
    F.cross_entropy(patch(linear, 8192)(torch.zeros(8, 4)), common[:8]).backward()
    # They and the common ones are fewer than the samples, so none is left to chance.
    assert_close(linear.bias.grad[rare], bias.softmax(0)[rare], rtol=1e-3, atol=0)


@pytest.mark.parametrize("options", [{}, {"num_samples": 300, "sampling": "iid"}], ids=str)
def test_few_classes_get_the_exact_loss(options):
    assert not samples(patch(Model(), **options))


def test_every_class_with_a_thinned_sparse_gradient():
    model = patch(Model(), 300, gradient_samples=2, sparse=True)
    assert not samples(model)
    model.train()(TOKENS).backward()
    assert 20 < len(model.head.weight.grad.coalesce().values()) <= 80


def test_an_option_of_a_sample_says_that_it_needs_num_samples():
    with pytest.warns(UserWarning, match='estimator has no effect.*num_samples="auto"'):
        patch(Model(), estimator="logq")


def test_ignored_rows_are_never_looked_at():
    linear, input, target = patch(nn.Linear(8, 300), 16), torch.randn(40, 8), skewed(300, 40)
    input[::2], target[::2] = torch.nan, -100
    twin = copy.deepcopy(linear)
    for layer, rows in ((linear, slice(None)), (twin, slice(1, None, 2))):
        torch.manual_seed(0)
        F.cross_entropy(layer(input[rows]), target[rows]).backward()
    assert_close(linear.weight.grad, twin.weight.grad)


def test_a_frozen_layer_gets_no_gradient():
    model = patch(Model(), 16)
    model.head.requires_grad_(False)
    model(TOKENS).backward()
    assert model.head.weight.grad is None and model.embedding.weight.grad.any() and samples(model)


def test_a_step_frees_its_hidden_states_without_the_collector():
    linear, input = patch(nn.Linear(8, 300), 16), torch.randn(20, 8, requires_grad=True)
    gc.disable()
    try:
        logits = linear(input * 2)
        reference = weakref.ref(logits.expression.source.hidden)
        F.cross_entropy(logits.float().view(-1, 300), TOKENS).backward()
        del logits
        assert reference() is None
    finally:
        gc.enable()


def test_a_layer_that_is_never_called_says_so_once():
    model = patch(Model(), 16)
    with pytest.warns(UserWarning, match="never called") as caught:
        for _ in range(20):
            model(TOKENS, fused=True)
    assert len(caught) == 1
    patch(model, 16)
    with pytest.warns(UserWarning, match="never called"):
        for _ in range(10):
            model.forward(TOKENS, fused=True)  # as PEFT calls it


class Scaled(nn.Linear):
    def forward(self, input):
        return 2 * super().forward(input)


def with_head(head):
    model = Model()
    model.head = head
    return model


def quantised():
    linear = nn.Linear(8, 300)
    linear.weight = nn.Parameter(linear.weight.detach().to(torch.int8), requires_grad=False)
    return linear


@pytest.mark.parametrize(
    "model, options, message",
    [
        (lambda: Scaled(8, 300), {}, "Scaled has a forward of its own"),
        (quantised, {}, "quantised"),
        (lambda: nn.LazyLinear(300), {}, "no weight yet"),
        (lambda: nn.Sequential(nn.Linear(8, 300)), {}, "the output layer itself"),
        (lambda: with_head(nn.Embedding(300, 8)), {}, "Embedding"),
        (lambda: nn.Embedding(300, 8), {}, "sampled_cross_entropy"),
        (lambda: with_head(None), {}, "no output layer"),
        (Model, {"temperature": 2}, "no option temperature"),
        (Model, {"num_samples": 0}, "num_samples"),
        (Model, {"gradient_samples": 0.5}, "gradient_samples"),
        (Model, {"estimator": "nce"}, "estimator"),
        (Model, {"sampling": "random"}, "sampling"),
        (Model, {"proposal": torch.ones(300)}, "instance of Proposal"),
        (Model, {"proposal": LearnedUnigram(5)}, "5 classes"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        patch(model(), **options)


def test_a_refused_patch_leaves_the_earlier_one():
    model = patch(Model(), 16)
    with pytest.raises(ValueError):
        patch(model, -1)
    assert samples(model)


def test_a_computed_weight():
    model = patch(with_head(nn.utils.parametrizations.weight_norm(nn.Linear(8, 300))), 16)
    model(TOKENS).backward()
    assert all(each.grad.any() for each in model.parameters()) and samples(model)


@pytest.mark.cpu
@pytest.mark.parametrize("patched_first", [True, False])
def test_an_offloaded_layer(patched_first):
    from accelerate import cpu_offload

    model = Model()
    true = model(TOKENS)
    patch(model, 16) if patched_first else None
    cpu_offload(model.head, torch.device("cpu"))
    patch(model, 16) if not patched_first else None
    assert model.head.weight.is_meta and samples(model)
    assert_close(unpatch(model).train()(TOKENS), true)


def test_the_library_does_not_import_transformers():
    code = (
        "import sys, sampled_softmax; assert not {'transformers', 'torch._dynamo'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


class Casted(nn.Linear):
    def forward(self, x):
        return F.linear(x, self.weight.type_as(x))


def test_a_subclass_that_casts_its_weight():
    plain, input = Casted(8, 300, bias=False), torch.randn(20, 8, dtype=torch.bfloat16)
    layers = patch(copy.deepcopy(plain), "all"), patch(copy.deepcopy(plain), 16), plain
    losses = [F.cross_entropy(each(input).float(), TOKENS) for each in layers]
    sum(losses).backward()
    assert_close(losses[0], losses[2], rtol=0.01, atol=0)
    assert_close(layers[0].weight.grad, plain.weight.grad, rtol=0, atol=0.003)
    assert layers[1].weight.grad.any(1).sum() < 60
    assert layers[1].eval()(input).equal(plain(input))


def test_a_forward_that_was_wrapped_afterwards_can_be_unpatched_and_patched():
    model = patch(Model(), 16)
    inner = model.head.forward
    model.head.forward = lambda input: inner(input)
    assert samples(model) and not samples(unpatch(model)) and samples(patch(model, 16))


def test_an_output_layer_that_is_no_longer_a_linear():
    model = patch(Model(), 16)
    model.head = nn.Sequential(nn.Tanh(), model.head)
    assert samples(model)
    model.head = nn.Identity()
    with pytest.warns(UserWarning, match="samples nothing.*Identity") as caught:
        losses = [model.train()(torch.arange(8)) for _ in range(20)]
    assert len(caught) == 1 and losses[0] == model.eval()(torch.arange(8))
    model.head = nn.Linear(8, 500)
    assert samples(model)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_the_embedding_is_no_copy_of_the_model(duplicate):
    model = patch(Model(), 16)
    assert len(pickle.dumps(model.embedding)) < 0.6 * len(pickle.dumps(model))
    embedding = duplicate(model.embedding)
    assert all(embedding(TOKENS).equal(model.embedding.weight[:20]) for _ in range(20))
    twin = duplicate(model)
    twin.head = nn.Linear(8, 500)
    twin.forward(TOKENS).backward()  # only the embedding's hook sees this
    assert twin.head.weight.grad.any(1).sum() < 60
